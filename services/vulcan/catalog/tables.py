"""The catalog as the Markdown tables that the docs contain, so that a test can hold the docs to it."""

from collections.abc import Iterable, Sequence

from vulcan import catalog


def isolations_table() -> str:
    """Return a table with a row for each isolation, the weakest first."""
    rows = []
    for isolation in reversed(catalog.all_isolations()):
        runtimes = [each.name for each in catalog.all_runtimes() if isolation.can_run(each)]
        rows.append((f"`{isolation.name}`", ", ".join(runtimes), isolation.summary, isolation.requires))
    return _table(("Isolation", "Runtimes", "What it is", "Needs"), rows)


def runtimes_table() -> str:
    """Return a table with a row for each runtime, in catalog order."""
    headings = ("Runtime", "Aliases", "Extensions", "Entry file", "`auto` tries first", "Service format", "Used by")
    rows = [
        (
            _as_code([runtime.name]),
            _as_code(runtime.aliases),
            _as_code(runtime.extensions),
            _as_code([runtime.entry_file]),
            _as_code([runtime.default_isolation]),
            _as_code([runtime.service_format]),
            ", ".join(_users(runtime)),
        )
        for runtime in catalog.all_runtimes()
    ]
    return _table(headings, rows)


def _users(runtime: catalog.Runtime) -> list[str]:
    users = []
    if runtime.for_workloads:
        users.append("workloads")
    if runtime.service_format:
        users.append("services")
    if runtime.snippet:
        users.append("code in sandboxes")
    if runtime.remote_interpreter:
        users.append("remote jobs")
    return users


def _as_code(words: Iterable[str | None]) -> str:
    return ", ".join(f"`{word}`" for word in words if word)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---" for _ in headings]
    return "".join(_line(cells) for cells in (headings, rule, *rows))


def _line(cells: Sequence[str]) -> str:
    padded = [f" {cell} " if cell else " " for cell in cells]
    return f"|{'|'.join(padded)}|\n"
