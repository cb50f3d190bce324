"""`vulcan workflow`."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from vulcan.cli import reaching, tables
from vulcan.cli.style import AS_JSON, DETACH, LIMIT, OUT, Group
from vulcan.text.escaping import printable

if TYPE_CHECKING:
    from vulcan import Client, Workflow

_ID = click.argument("workflow_id", metavar="ID", type=click.IntRange(0))
_LOOK_S = 0.2
_BAR = 24
_FAILURES_SHOWN, _LINES_SHOWN = 5, 10


@click.group(cls=Group)
def workflow() -> None:
    """Graphs of jobs."""


@workflow.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--raw", is_flag=True, help="Do not make text files UTF-8 with plain line ends.")
@OUT
@DETACH
@AS_JSON
def run(file: Path, raw: bool, out: Path | None, detach: bool, as_json: bool) -> None:
    """Run a YAML or JSON definition. Ctrl-C cancels it."""
    from vulcan.cli import definitions

    with reaching.client(or_temporary=not detach) as client:
        _attend(client, client.workflows.submit(definitions.read(file, raw=raw)), out, detach, as_json)


@workflow.command()
@_ID
@OUT
@DETACH
@AS_JSON
def resume(workflow_id: int, out: Path | None, detach: bool, as_json: bool) -> None:
    """Run what has not succeeded yet, or follow a run."""
    with reaching.client() as client:
        found = client.workflows.get(workflow_id, jobs=False)
        _attend(client, found if found.running else client.workflows.resume(workflow_id), out, detach, as_json)


@workflow.command()
@_ID
@OUT
@AS_JSON
def status(workflow_id: int, out: Path | None, as_json: bool) -> None:
    """Show a workflow's jobs."""
    with reaching.client() as client:
        found = client.workflows.get(workflow_id)
        _save(client, found, out)
        if as_json:
            return tables.show_json(found)
        click.echo(_headline(found) + "\n")
        return tables.show_list(found.jobs, "job=name status attempt workload=workload_id error")


@workflow.command()
@_ID
@AS_JSON
def cancel(workflow_id: int, as_json: bool) -> None:
    """Cancel what has not finished."""
    with reaching.client() as client:
        client.workflows.cancel(workflow_id)
        ended = client.workflows.wait(workflow_id)
        tables.show_json(ended) if as_json else click.echo(_headline(ended))


@workflow.command("list")
@LIMIT
@AS_JSON
def list_workflows(limit: int, as_json: bool) -> None:
    """List workflows, newest first."""
    with reaching.client() as client:
        found = [client.workflows.get(each.id, jobs=False) for each in client.workflows.list(limit=limit)]
        tables.show_list(
            found, "id name status jobs=by_status created=created_at", as_json=as_json, empty="There are no workflows."
        )


@workflow.command()
@_ID
def remove(workflow_id: int) -> None:
    """Delete a workflow, and kill what it runs."""
    with reaching.client() as client:
        client.workflows.delete(workflow_id)


def _headline(found: "Workflow") -> str:
    return f"Workflow {found.id} ({printable(found.name)}) is {found.status}: {_counts(found)}"


def _counts(found: "Workflow") -> str:
    return ", ".join(f"{count} {name}" for name, count in sorted(found.by_status.items())) or "no jobs"


def _attend(client: "Client", found: "Workflow", out: Path | None, detach: bool, as_json: bool) -> None:
    if detach:
        return tables.show_json(found) if as_json else click.echo(found.id)
    try:
        _show_progress(client, found)
    except (KeyboardInterrupt, SystemExit):
        with suppress(Exception):
            client.workflows.cancel(found.id)
            click.echo(f"\nCanceled. To go on: vulcan workflow resume {found.id}", err=True)
        raise
    found = client.workflows.get(found.id)
    _save(client, found, out)
    for job in [each for each in found.jobs if each.status in ("failed", "terminated")][:_FAILURES_SHOWN]:
        click.echo(printable(f"{job.name} {job.status}: {job.error}"), err=True)
        for line in _last_lines(client, job.workload_id):
            click.echo(f"    {printable(line)}", err=True)
    tables.show_json(found) if as_json else click.echo(_headline(found))
    sys.exit(0 if found.ok else 1)


def _show_progress(client: "Client", found: "Workflow") -> None:
    """A bar on a terminal, and elsewhere a line for each change, at most one in two seconds."""
    said, said_at, is_terminal = "", 0.0, sys.stderr.isatty()
    click.echo(f"Workflow {found.id}: {found.total} jobs", err=True)
    while found.running:
        left = sum(found.by_status.get(each, 0) for each in ("uninitialized", "blocked", "ready", "pending", "running"))
        line = f"{found.total - left}/{found.total}  {_counts(found)}"
        if is_terminal:
            filled = _BAR * (found.total - left) // max(1, found.total)
            click.echo(f"\r\x1b[K[{'#' * filled:{_BAR}}] {line}", err=True, nl=False)
        elif line != said and time.monotonic() > said_at + 2:
            click.echo(said := line, err=True)
            said_at = time.monotonic()
        time.sleep(_LOOK_S)
        found = client.workflows.get(found.id, jobs=False)
    click.echo("\r\x1b[K" * is_terminal, err=True, nl=False)


def _last_lines(client: "Client", workload_id: str | None) -> list[str]:
    from vulcan import NotFound

    # A job that could not be started has none.
    with suppress(NotFound):
        return client.get(workload_id or "none").stderr.splitlines()[-_LINES_SHOWN:]
    return []


def _save(client: "Client", found: "Workflow", out: Path | None) -> None:
    for name in found.files if out else ():
        reaching.save(out or Path(), name, client.workflows.file(found.id, name))
