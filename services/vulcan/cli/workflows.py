"""`vulcan workflow`: the commands on graphs of jobs."""

import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import click

from vulcan.cli import servers, tables
from vulcan.cli.groups import Group
from vulcan.cli.options import AS_JSON, DETACH, LIMIT, OUT
from vulcan.text.escaping import printable

if TYPE_CHECKING:
    from vulcan import Client, Workflow

_ID = click.argument("workflow_id", metavar="ID", type=click.IntRange(0))

_POLL_INTERVAL_S = 0.2
_LINE_INTERVAL_S = 2
_BAR_WIDTH = 24
_ERASE_LINE = "\r\x1b[K"
_MAX_FAILURES_SHOWN = 5
_MAX_LINES_SHOWN = 10
_UNFINISHED_STATUSES = ("uninitialized", "blocked", "ready", "pending", "running")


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
    """Run a YAML, JSON or JSON5 definition. Ctrl-C cancels it."""
    from vulcan.cli import definitions

    with servers.connect(or_temporary=not detach) as client:
        started = client.workflows.submit(definitions.read(file, raw=raw))
        if detach:
            _show_id(started, as_json=as_json)
        else:
            _follow_and_exit(client, started, out, as_json=as_json)


@workflow.command()
@_ID
@OUT
@DETACH
@AS_JSON
def resume(workflow_id: int, out: Path | None, detach: bool, as_json: bool) -> None:
    """Run what has not succeeded yet, or follow a run."""
    with servers.connect() as client:
        found = client.workflows.get(workflow_id, jobs=False)
        if not found.running:
            found = client.workflows.resume(workflow_id)
        if detach:
            _show_id(found, as_json=as_json)
        else:
            _follow_and_exit(client, found, out, as_json=as_json)


@workflow.command()
@_ID
@OUT
@AS_JSON
def status(workflow_id: int, out: Path | None, as_json: bool) -> None:
    """Show a workflow's jobs."""
    with servers.connect() as client:
        found = client.workflows.get(workflow_id)
        if out:
            _save_files(client, found, out)
        if as_json:
            tables.show_json(found)
        else:
            click.echo(_headline(found) + "\n")
            tables.show_list(found.jobs, "job=name status attempt workload=workload_id error")


@workflow.command()
@_ID
@AS_JSON
def cancel(workflow_id: int, as_json: bool) -> None:
    """Cancel what has not finished."""
    with servers.connect() as client:
        client.workflows.cancel(workflow_id)
        _show_outcome(client.workflows.wait(workflow_id), as_json=as_json)


@workflow.command("list")
@LIMIT
@AS_JSON
def list_workflows(limit: int, as_json: bool) -> None:
    """List workflows, newest first."""
    with servers.connect() as client:
        # The list has no statuses, so each workflow is asked for.
        found = [client.workflows.get(each.id, jobs=False) for each in client.workflows.list(limit=limit)]
        columns = "id name status jobs=by_status created=created_at"
        tables.show_list(found, columns, as_json=as_json, empty="There are no workflows.")


@workflow.command()
@_ID
def remove(workflow_id: int) -> None:
    """Delete a workflow, and kill what it runs."""
    with servers.connect() as client:
        client.workflows.delete(workflow_id)


def _follow_and_exit(client: "Client", started: "Workflow", out: Path | None, *, as_json: bool) -> NoReturn:
    """Show a workflow's progress and then its outcome. If the command is ended first, cancel the workflow."""
    try:
        _show_progress(client, started)
    except (KeyboardInterrupt, SystemExit):
        with suppress(Exception):
            client.workflows.cancel(started.id)
            click.echo(f"\nCanceled. To go on: vulcan workflow resume {started.id}", err=True)
        raise
    ended = client.workflows.get(started.id)
    if out:
        _save_files(client, ended, out)
    _show_failures(client, ended)
    _show_outcome(ended, as_json=as_json)
    sys.exit(0 if ended.ok else 1)


def _show_progress(client: "Client", started: "Workflow") -> None:
    """Show a workflow's progress on stderr until it stops running: as a bar on a terminal, and elsewhere as lines."""
    click.echo(f"Workflow {started.id}: {started.total} jobs", err=True)
    states = _states_while_running(client, started)
    if sys.stderr.isatty():
        _draw_bar(states)
    else:
        _print_changes(states)


def _states_while_running(client: "Client", state: "Workflow") -> Iterator["Workflow"]:
    while state.running:
        yield state
        time.sleep(_POLL_INTERVAL_S)
        state = client.workflows.get(state.id, jobs=False)


def _draw_bar(states: Iterator["Workflow"]) -> None:
    for state in states:
        filled = _BAR_WIDTH * _finished_jobs(state) // max(1, state.total)
        bar = ("#" * filled).ljust(_BAR_WIDTH)
        click.echo(f"{_ERASE_LINE}[{bar}] {_progress_line(state)}", err=True, nl=False)
    click.echo(_ERASE_LINE, err=True, nl=False)


def _print_changes(states: Iterator["Workflow"]) -> None:
    """Print a line when the progress has changed, but not so often that it floods a log."""
    last_line = ""
    printed_at = 0.0
    for state in states:
        line = _progress_line(state)
        if line != last_line and time.monotonic() > printed_at + _LINE_INTERVAL_S:
            click.echo(line, err=True)
            last_line = line
            printed_at = time.monotonic()


def _show_failures(client: "Client", ended: "Workflow") -> None:
    """Show the first few jobs that failed, each with the end of its stderr."""
    failed = [job for job in ended.jobs if job.status in ("failed", "terminated")]
    for job in failed[:_MAX_FAILURES_SHOWN]:
        click.echo(printable(f"{job.name} {job.status}: {job.error}"), err=True)
        for line in _end_of_stderr(client, job.workload_id):
            click.echo(f"    {printable(line)}", err=True)


def _end_of_stderr(client: "Client", workload_id: str | None) -> list[str]:
    """Return the last lines of a job's stderr. A job that could not be started has no workload, and so no lines."""
    from vulcan import NotFound

    if not workload_id:
        return []
    try:
        workload = client.get(workload_id)
    except NotFound:
        return []
    return workload.stderr.splitlines()[-_MAX_LINES_SHOWN:]


def _save_files(client: "Client", found: "Workflow", out: Path) -> None:
    from vulcan.cli.workflow_results import save_files

    save_files(client, found, out)


def _show_id(found: "Workflow", *, as_json: bool) -> None:
    if as_json:
        tables.show_json(found)
    else:
        click.echo(found.id)


def _show_outcome(ended: "Workflow", *, as_json: bool) -> None:
    if as_json:
        tables.show_json(ended)
    else:
        click.echo(_headline(ended))


def _headline(found: "Workflow") -> str:
    return f"Workflow {found.id} ({printable(found.name)}) is {found.status}: {_counts(found)}"


def _progress_line(state: "Workflow") -> str:
    return f"{_finished_jobs(state)}/{state.total}  {_counts(state)}"


def _counts(state: "Workflow") -> str:
    """Return text such as "2 completed, 1 failed"."""
    return ", ".join(f"{count} {name}" for name, count in sorted(state.by_status.items())) or "no jobs"


def _finished_jobs(state: "Workflow") -> int:
    return state.total - sum(state.by_status.get(name, 0) for name in _UNFINISHED_STATUSES)
