"""One description of each runtime and each isolation, and the questions that the rest of Vulcan asks about them.

    entries.py        what an entry says: `Runtime` and `Isolation`
    runtimes/         one module for each runtime
    runtimes_file.py  the operator's own runtimes
    isolations.py     one entry for each isolation
    plans.py          the form in which a runtime says how to build and run a program
    routing.py        which isolation a workload gets, and the parsing of users' names
    tables.py         the catalog as the tables in the docs
    diagnostics.py    the first error in what a runtime's compiler printed
    exit_codes.py     the exit codes that stand for a timeout or a signal

Each query reads the catalog when it is called, so call it where the answer is needed and do not store the answer in a
module's constant. Where a query says "catalog order", that is the order in `runtimes/__init__.py` or `isolations.py`.
Users see these orders in messages.

The command line imports this package on every start. It therefore loads only light modules of the standard library,
and a function that needs more imports it when it runs.
"""

from vulcan.catalog.entries import Feature, Isolation, Runtime
from vulcan.catalog.isolations import ISOLATIONS
from vulcan.catalog.runtimes import RUNTIMES

__all__ = [
    "Isolation",
    "Runtime",
    "all_isolations",
    "all_runtimes",
    "entry_file",
    "environment_runtimes",
    "extensions",
    "guest_image_runtimes",
    "isolation",
    "isolation_names",
    "isolations_for",
    "isolations_weakest_first",
    "remote_interpreters",
    "runtime",
    "runtime_with_alias",
    "runtimes_on",
    "sandbox_isolations",
    "service_formats",
    "snippet_runtimes",
    "title",
    "workload_runtimes",
]


def runtime(name: str) -> Runtime:
    """Return a runtime's entry. Raise KeyError if there is none; `routing.runtime_name` checks a user's word."""
    return RUNTIMES[name]


def all_runtimes() -> list[Runtime]:
    """Return every runtime's entry, in catalog order."""
    return list(RUNTIMES.values())


def runtime_with_alias(alias: str) -> str | None:
    """Return the name of the runtime that has this alias, if one has."""
    for each in RUNTIMES.values():
        if alias in each.aliases:
            return each.name
    return None


def workload_runtimes() -> list[str]:
    """Return the names of the runtimes that a workload may ask for, sorted."""
    return sorted(each.name for each in RUNTIMES.values() if each.for_workloads)


def snippet_runtimes() -> list[str]:
    """Return the names of the runtimes in which a sandbox runs a piece of code, sorted."""
    return sorted(each.name for each in RUNTIMES.values() if each.snippet)


def environment_runtimes() -> list[str]:
    """Return the names of the runtimes whose programs may ask for an environment, in catalog order."""
    return [each.name for each in RUNTIMES.values() if each.uses_environments]


def guest_image_runtimes() -> list[str]:
    """Return the names of the runtimes whose toolchains are copied into a microVM's disk, in catalog order."""
    return [each.name for each in RUNTIMES.values() if Feature.COPIED_SYSTEM in each.runs_on and not each.is_compiled]


def remote_interpreters() -> dict[str, str]:
    """Return, for each runtime that a remote job's script may be in, the command that runs it on an SSH server."""
    return {each.name: each.remote_interpreter for each in RUNTIMES.values() if each.remote_interpreter}


def service_formats() -> dict[str, str]:
    """Return the runtime's name for each `format` of a service. The formats of source code come first, sorted."""
    formats = {each.service_format: each.name for each in RUNTIMES.values() if each.service_format}
    in_order = sorted(formats, key=lambda name: (not name.endswith("_source"), name))
    return {name: formats[name] for name in in_order}


def extensions() -> dict[str, str]:
    """Return the runtime's name for each file extension, such as ".py", in catalog order."""
    return {extension: each.name for each in RUNTIMES.values() for extension in each.extensions}


def entry_file(runtime_name: str) -> str | None:
    """Return the file in /workspace that a program's `code` is written to, unless the program names an `entry`.

    Return None for a runtime that takes no code, and for a name that is no runtime's.
    """
    entry = RUNTIMES.get(runtime_name)
    return entry.entry_file if entry else None


def title(runtime_name: str) -> str:
    """Return a runtime's name in a sentence. A stored workload may name one that the catalog no longer has."""
    entry = RUNTIMES.get(runtime_name)
    return entry.title if entry else runtime_name


def isolation(name: str) -> Isolation:
    """Return an isolation's entry. Raise KeyError if there is none; `routing.isolation_name` checks a user's word."""
    return ISOLATIONS[name]


def all_isolations() -> list[Isolation]:
    """Return every isolation's entry, in catalog order: microvm, gvisor, jail, isolate."""
    return list(ISOLATIONS.values())


def isolation_names() -> list[str]:
    """Return every isolation's name, in catalog order."""
    return list(ISOLATIONS)


def isolations_weakest_first() -> list[str]:
    """Return every isolation's name in the order that help texts use: jail, isolate, gvisor, microvm."""
    return sorted(ISOLATIONS, key=lambda name: ISOLATIONS[name].strength)


def sandbox_isolations() -> list[str]:
    """Return the names of the isolations that a sandbox may ask for, in catalog order."""
    return [each.name for each in ISOLATIONS.values() if each.for_sandboxes]


def isolations_for(runtime_name: str) -> list[str]:
    """Return the names of the isolations that can run a runtime, in catalog order."""
    entry = RUNTIMES[runtime_name]
    return [each.name for each in ISOLATIONS.values() if each.can_run(entry)]


def runtimes_on(isolation_name: str) -> list[str]:
    """Return the names of the runtimes that an isolation can run, in the order in which its backend lists them."""
    entry = ISOLATIONS[isolation_name]
    names = [each.name for each in RUNTIMES.values() if entry.can_run(each)]
    first = [name for name in entry.listed_first if name in names]
    return first + [name for name in names if name not in first]
