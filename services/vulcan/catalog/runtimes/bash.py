"""Bash: `bash main.sh`."""

from collections.abc import AsyncGenerator
from pathlib import Path

from vulcan.catalog.entries import Feature, Runtime, SnippetCommands, Toolchain
from vulcan.catalog.plans import Inputs, Plan, Step
from vulcan.text.slices import slices_of

_ENTRY_FILE = "main.sh"
_CHECK = ("bash", "-n", "-O", "extglob")


def _plan(program: Inputs) -> Plan:
    files = program.as_entry(as_unix(program.code))
    run = Step(files=files, argv=("bash", program.entry_argument, *program.args))
    return Plan(run=run, checks=(_CHECK,))


def as_unix(code: str) -> str:
    """Return the code with Unix line breaks and no byte-order mark. Bash would take the others for parts of words."""
    code = code.removeprefix("\ufeff")
    if "\r" not in code:
        return code
    line_break = "\r\n" if "\n" in code else "\r"
    converted: list[str] = []
    for piece in slices_of(code):
        # A line break may have been cut in two.
        if converted and converted[-1].endswith("\r") and piece.startswith("\n"):
            converted[-1] = converted[-1][:-1]
        converted.append(piece.replace(line_break, "\n"))
    return "".join(converted)


def _find(_configured: str) -> AsyncGenerator[Toolchain, None]:
    from vulcan.server import binaries

    async def examine(path: Path) -> Toolchain:
        return Toolchain(version=binaries.dotted(await binaries.version_of(path)), found_at=path)

    # Machines have the host's system directories, so they find the first of these by themselves.
    installed = [path for path in (Path("/usr/bin/bash"), Path("/bin/bash")) if path.exists()]
    return binaries.suitable(installed[:1], examine, "bash is not in /usr/bin or /bin: install it")


RUNTIME = Runtime(
    name="bash",
    title="Bash",
    plan=_plan,
    runs_on=frozenset({Feature.HOST_SYSTEM, Feature.COPIED_SYSTEM}),
    default_isolation="microvm",
    aliases=("sh",),
    extensions=(".sh", ".bash"),
    entry_file=_ENTRY_FILE,
    normalize=as_unix,
    service_format="bash_source",
    snippet=SnippetCommands(in_image=("bash",), checks=(_CHECK,), reads_as_it_goes=True),
    remote_interpreter="bash",
    uses_environments=True,
    find_toolchains=_find,
    test_program="exit 42",
    is_quick_to_test=True,
    sample="uname -sr\nid\nls /workspace\n",
)
