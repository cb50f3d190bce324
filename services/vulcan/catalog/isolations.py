"""The isolations, strongest first. `auto` falls back in this order."""

from vulcan.catalog.entries import Feature, Isolation

# Every other backend stands on this one, and programs are compiled in it.
JAIL = "jail"

_ENTRIES = (
    Isolation(
        name="microvm",
        opener="vulcan.executor.backends.microvm:open_microvm",
        features=frozenset({Feature.COPIED_SYSTEM}),
        strength=2,
        summary="A Linux guest under QEMU",
        requires="x86-64, QEMU, and one setup command",
        hint="microvm needs QEMU and `vulcan setup microvm`.",
        listed_first=("python", "go", "bash"),
    ),
    Isolation(
        name="gvisor",
        opener="vulcan.executor.backends.gvisor:open_gvisor",
        features=frozenset({Feature.HOST_SYSTEM, Feature.IMAGE}),
        strength=1,
        summary="A gVisor sandbox",
        requires="`runsc`",
        hint="gvisor needs runsc.",
        listed_first=("oci", "python", "bash", "go"),
    ),
    Isolation(
        name=JAIL,
        opener="vulcan.executor.backends.jail:open_jails",
        features=frozenset({Feature.HOST_SYSTEM}),
        strength=0,
        summary="Namespaces, seccomp and cgroups around a process",
        is_quick_to_test=True,
        listed_first=("python", "bash", "go"),
    ),
    Isolation(
        name="isolate",
        opener="vulcan.executor.backends.jail:open_jails",
        features=frozenset({Feature.LANGUAGE_ENGINE}),
        # It has the same walls as the jail.
        strength=0,
        summary="A Node process or a wasmtime store that is used once, inside the jail",
        is_fallback=False,
        for_sandboxes=False,
        is_quick_to_test=True,
    ),
)
ISOLATIONS = {each.name: each for each in _ENTRIES}
