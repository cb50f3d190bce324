"""Running programs, and looking at those that have run."""

import difflib
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vulcan.catalog.exit_codes import NOT_RUN, TIMED_OUT, by_signal
from vulcan.cli import reaching, sources, tables
from vulcan.cli.printing import relay, say
from vulcan.cli.style import AS_JSON, DETACH, FOLLOW, LIMIT, OUT, pairs, program_options
from vulcan.text.escaping import printable

if TYPE_CHECKING:
    from vulcan import Client, Workload

# As diff(1) has them.
_DIFFERENT, _TROUBLE = 1, 2
_ID = click.argument("workload_id", metavar="ID")


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("path", type=click.Path(exists=True, allow_dash=True, path_type=Path))
@click.argument("args", nargs=-1, type=click.UNPROCESSED)
@program_options
@click.option("--timeout", "timeout_s", type=int, metavar="SECONDS", help="The time limit.")
@pairs("--label", "labels", "To find it by.")
@OUT
@DETACH
@AS_JSON
def run(path: Path, out: Path | None, detach: bool, as_json: bool, **options: Any) -> None:
    """Run a file or a folder, and exit with its exit code.

    Its output shows as it comes, piped input goes to it, and Ctrl-C kills it. With - as PATH, the code is piped. It
    runs on the server at VULCAN_URL; without that, on the one at VULCAN_LISTEN_ADDR; and if none is there, on a
    temporary one.
    """
    with reaching.client(or_temporary=not detach, failure=NOT_RUN) as client:
        request = sources.program(path, **options)
        workload = client.submit(**request, input=None if str(path) == "-" else sources.piped_input(raw=options["raw"]))
        if detach:
            if as_json:
                tables.show_json(workload)
            else:
                say(workload.id)
            return
        try:
            relay(() if as_json else client.output(workload.id))
            workload = client.wait(workload.id)
        except (KeyboardInterrupt, SystemExit, BrokenPipeError):
            with suppress(Exception):
                client.kill(workload.id)
            raise
        for artifact in client.artifacts(workload.id) if out else ():
            reaching.save(out or Path(), artifact.path, client.artifact(workload.id, artifact.path))
    if as_json:
        tables.show_json(workload)
    sys.exit(_exit_code(workload))


def _exit_code(workload: "Workload") -> int:
    reason = workload.reason
    if workload.truncated:
        say("vulcan: the output was cut at the server's limit", err=True)
    if workload.status == "killed":
        say("vulcan: the workload was killed", err=True)
        return by_signal(signal.SIGKILL)
    if reason == "compile":
        return 1
    if reason and (reason != "exit" or {"disk", "processes"} & set(workload.limits_reached)):
        say(f"vulcan: {workload.error}", err=True)
    if reason == "timeout":
        return TIMED_OUT
    if workload.signal:
        return by_signal(workload.signal)
    return NOT_RUN if workload.exit_code is None else workload.exit_code


@click.command()
@click.option("--status", type=click.Choice(["pending", "running", "completed", "failed", "killed"]))
@click.option("--runtime", help="Only this runtime's.")
@pairs("--label", "labels", "Only those with this label.")
@LIMIT
@AS_JSON
def ls(as_json: bool, **filters: Any) -> None:
    """List workloads, newest first."""
    with reaching.client() as client:
        columns = "id status runtime isolation exit=exit_code reason ms=duration_ms created=created_at labels"
        tables.show_list(client.workloads(**filters), columns, as_json=as_json, empty="There are no such workloads.")


@click.command()
@_ID
@AS_JSON
def show(workload_id: str, as_json: bool) -> None:
    """Show a workload, its artifacts and its history."""
    with reaching.client() as client:
        tables.show_one(client.get(workload_id), as_json=as_json, without=("stdout", "stderr", "output", "retry"))
        if not as_json:
            if artifacts := client.artifacts(workload_id):
                say("")
                tables.show_list(artifacts, "artifact=path size")
            say("")
            tables.show_list(client.history(workload_id), "time event=type actor")


@click.command()
@_ID
@FOLLOW
def logs(workload_id: str, follow: bool) -> None:
    """Print a workload's stdout and stderr."""
    from vulcan import Output

    with reaching.client() as client:
        if follow or (workload := client.get(workload_id)).finished:
            relay(client.output(workload_id))
        else:
            relay([Output("stdout", workload.output), Output("stderr", workload.stderr.encode())])


@click.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@AS_JSON
def kill(ids: tuple[str, ...], as_json: bool) -> None:
    """Kill workloads, and keep their output."""
    with reaching.client() as client:
        tables.show_list([client.kill(each) for each in ids], "id status", as_json=as_json)


@click.command()
@_ID
@click.option("--diff", is_flag=True, help="Show how the result differs from the first, and exit with 1 if it does.")
@click.option("--tenant", help="The workload's tenant, on a server without authentication.")
def rerun(workload_id: str, diff: bool, tenant: str | None) -> None:
    """Run a workload again, and wait for it."""
    from vulcan import VulcanError

    with reaching.client(failure=_TROUBLE, tenant=tenant) as client:
        first = client.get(workload_id)
        if diff and (not first.finished or first.output_expired):
            raise VulcanError(f"{workload_id} has no result to compare: it is unfinished, or its output has expired")
        second = client.wait(client.rerun(first.id).id)
        say(f"{second.id} {second.status}")
        if diff:
            before, after = (_described(each, client) for each in (first, second))
            differences = list(difflib.unified_diff(before, after, first.id, second.id, lineterm=""))
            say("\n".join(differences) or "no difference")
            sys.exit(_DIFFERENT if differences else 0)


def _described(workload: "Workload", client: "Client") -> list[str]:
    """Returns the lines that a diff compares. Output is escaped only when printed, so no difference is hidden."""
    return [
        *(f"{name}: {getattr(workload, name)}" for name in ("status", "reason", "exit_code", "signal", "truncated")),
        *(f"stdout: {line}" for line in workload.output.decode(errors="surrogateescape").split("\n")),
        *(f"stderr: {line}" for line in workload.stderr.split("\n")),
        *(f"artifact: {printable(each.path)} {each.sha256}" for each in client.artifacts(workload.id)),
    ]


@click.command()
@AS_JSON
def stats(as_json: bool) -> None:
    """Count the workloads."""
    with reaching.client() as client:
        tables.show_one(client.stats(), as_json=as_json)


COMMANDS = (run, ls, show, logs, kill, rerun, stats)
