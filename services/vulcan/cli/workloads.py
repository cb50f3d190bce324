"""The commands that run programs, and look at those that have run."""

import difflib
import signal
import sys
import threading
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vulcan.catalog.exit_codes import NOT_RUN, TIMED_OUT, by_signal
from vulcan.cli import servers, sources, tables
from vulcan.cli.options import AS_JSON, COMPILER_ARGS, DETACH, FOLLOW, LIMIT, OUT, pairs_option, program_options
from vulcan.cli.printing import relay, say
from vulcan.cli.saving import save
from vulcan.cli.stdin import Stdin
from vulcan.text.escaping import printable

if TYPE_CHECKING:
    from vulcan import Client, Workload

# `rerun` has the exit codes of diff(1).
_DIFFERENT = 1
_TROUBLE = 2
_COMPILE_FAILED = 1
# These limits make a program's own calls fail, so it exits with an error that does not name the cause.
_SILENT_LIMITS = frozenset({"disk", "processes"})
_COMPARED_FIELDS = ("status", "reason", "exit_code", "signal", "truncated")
_DETACHED_POLL_S = 0.5

_ID = click.argument("workload_id", metavar="ID")


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("path", type=click.Path(exists=True, allow_dash=True, path_type=Path))
@click.argument("args", nargs=-1, type=click.UNPROCESSED)
@program_options
@click.option("--timeout", "timeout_s", type=int, metavar="SECONDS", help="The time limit.")
@click.option(
    "--cpu-time", "cpu_s", type=click.FloatRange(0.001, 1e6), metavar="SECONDS", help="A limit on its CPU time."
)
@COMPILER_ARGS
@pairs_option("--label", "labels", "To find it by.")
@OUT
@DETACH
@AS_JSON
def run(path: Path, cpu_s: float | None, out: Path | None, detach: bool, as_json: bool, **options: Any) -> None:
    """Run a file or a folder, and exit with its exit code.

    Its output shows as it comes, what is piped or typed goes to it, and Ctrl-C kills it. With - as PATH, the code is
    piped. It runs on the server at VULCAN_URL; without that, on the one at VULCAN_LISTEN_ADDR; and if none is there,
    on a temporary one.
    """
    with servers.connect(or_temporary=not detach, failure_exit_code=NOT_RUN) as client:
        options["cpu_time_ms"] = round(cpu_s * 1000) if cpu_s else None
        program = sources.read_program(path, extensions=partial(sources.extensions_on, client), **options)
        stdin = None if path == sources.STDIN else Stdin.open(raw=options["raw"], from_terminal=not detach)
        whole_input = stdin.whole_text() if stdin else None
        live_stdin = stdin if whole_input is None else None
        workload = client.submit(**program, input=whole_input, stdin="open" if live_stdin else None)
        if detach:
            if as_json:
                tables.show_json(workload)
            else:
                say(workload.id)
            if live_stdin:
                _forward_while_wanted(client, workload.id, live_stdin)
            return
        with _forwarding(client, workload.id, live_stdin, detached=False) if live_stdin else nullcontext():
            workload = _follow(client, workload.id, show_output=not as_json)
        if out:
            for artifact in client.artifacts(workload.id):
                save(out, artifact.path, client.artifact(workload.id, artifact.path))
    if as_json:
        tables.show_json(workload)
    _explain_ending(workload)
    sys.exit(_exit_code(workload))


def _forwarding(
    client: "Client", workload_id: str, stdin: Stdin, *, detached: bool
) -> AbstractContextManager[threading.Thread]:
    send = partial(client.send_input, workload_id)
    kill = partial(client.kill, workload_id)
    # A detached command never learns whether the program had enough input, so it must not exit as if all was sent.
    return stdin.forwarding(send, stop_program=kill, interval_s=_input_interval_s, stops_at_limit=detached)


def _input_interval_s(writes: int) -> float:
    """Return how far apart writes are once there have been so many.

    A workload takes 10,000 of them. The first few hundred go without a noticeable delay, and all last nearly two hours.
    """
    return 2 * (writes / 10_000) ** 2


def _forward_while_wanted(client: "Client", workload_id: str, stdin: Stdin) -> None:
    """Forward stdin to a detached workload, until stdin or the workload ends."""
    with _forwarding(client, workload_id, stdin, detached=True) as thread:
        thread.join(_DETACHED_POLL_S)
        while thread.is_alive() and client.get(workload_id).stdin == "open":
            thread.join(_DETACHED_POLL_S)


def _follow(client: "Client", workload_id: str, *, show_output: bool) -> "Workload":
    """Return a workload when it has finished. If the command is ended first, kill the workload."""
    try:
        if show_output:
            relay(client.output(workload_id))
        return client.wait(workload_id)
    except (KeyboardInterrupt, SystemExit, BrokenPipeError):
        with suppress(Exception):
            client.kill(workload_id)
        raise


def _explain_ending(workload: "Workload") -> None:
    """Say on stderr what the program's own output and exit code do not show."""
    if workload.truncated:
        say("vulcan: the output was cut at the server's limit", err=True)
    if workload.status == "killed":
        say("vulcan: the workload was killed", err=True)
    elif _needs_its_error_shown(workload):
        say(f"vulcan: {workload.error}", err=True)


def _needs_its_error_shown(workload: "Workload") -> bool:
    # A compiler's messages are in the output already.
    if not workload.reason or workload.reason == "compile":
        return False
    if workload.reason == "exit":
        return not _SILENT_LIMITS.isdisjoint(workload.limits_reached)
    return True


def _exit_code(workload: "Workload") -> int:
    """Return the exit code that a shell would report if the program had run here."""
    if workload.status == "killed":
        return by_signal(signal.SIGKILL)
    if workload.reason == "compile":
        return _COMPILE_FAILED
    if workload.reason == "timeout":
        return TIMED_OUT
    if workload.signal:
        return by_signal(workload.signal)
    if workload.exit_code is None:
        return NOT_RUN
    return workload.exit_code


@click.command()
@click.option("--status", type=click.Choice(["pending", "running", "completed", "failed", "killed"]))
@click.option("--runtime", help="Only this runtime's.")
@pairs_option("--label", "labels", "Only those with this label.")
@LIMIT
@AS_JSON
def ls(as_json: bool, **filters: Any) -> None:
    """List workloads, newest first."""
    with servers.connect() as client:
        columns = "id status runtime isolation exit=exit_code reason ms=duration_ms created=created_at labels"
        tables.show_list(client.workloads(**filters), columns, as_json=as_json, empty="There are no such workloads.")


@click.command()
@_ID
@AS_JSON
def show(workload_id: str, as_json: bool) -> None:
    """Show a workload, its artifacts and its history."""
    with servers.connect() as client:
        workload = client.get(workload_id)
        if as_json:
            tables.show_json(workload)
            return
        tables.show_one(workload, without=("stdout", "stderr", "output", "retry", "cases"))
        if workload.cases:
            say("")
            tables.show_list(workload.cases, "case=name verdict cpu_ms mem_mb=peak_mem_mb message")
        artifacts = client.artifacts(workload_id)
        if artifacts:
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

    with servers.connect() as client:
        if not follow:
            workload = client.get(workload_id)
            if not workload.finished:
                # The stream of output would not end before the workload does, so print what there is so far.
                relay([Output("stdout", workload.output), Output("stderr", workload.stderr.encode())])
                return
        relay(client.output(workload_id))


@click.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@AS_JSON
def kill(ids: tuple[str, ...], as_json: bool) -> None:
    """Kill workloads, and keep their output."""
    with servers.connect() as client:
        killed = [client.kill(workload_id) for workload_id in ids]
        tables.show_list(killed, "id status", as_json=as_json)


@click.command()
@_ID
@click.option("--diff", is_flag=True, help="Show how the result differs from the first, and exit with 1 if it does.")
@click.option("--tenant", help="The workload's tenant, on a server without authentication.")
def rerun(workload_id: str, diff: bool, tenant: str | None) -> None:
    """Run a workload again, and wait for it."""
    from vulcan import VulcanError

    with servers.connect(failure_exit_code=_TROUBLE, tenant=tenant) as client:
        first = client.get(workload_id)
        if diff and (not first.finished or first.output_expired):
            raise VulcanError(f"{workload_id} has no result to compare: it is unfinished, or its output has expired")
        second = client.wait(client.rerun(first.id).id)
        say(f"{second.id} {second.status}")
        if diff:
            before = _comparable_lines(client, first)
            after = _comparable_lines(client, second)
            differences = list(difflib.unified_diff(before, after, first.id, second.id, lineterm=""))
            say("\n".join(differences) or "no difference")
            sys.exit(_DIFFERENT if differences else 0)


def _comparable_lines(client: "Client", workload: "Workload") -> list[str]:
    """Return a workload's result as lines for a diff. Output is escaped only when printed, to hide no difference."""
    stdout = workload.output.decode(errors="surrogateescape")
    lines = [f"{name}: {getattr(workload, name)}" for name in _COMPARED_FIELDS]
    if workload.cases:
        # Its own stdout has only the progress, whose figures always differ.
        lines += [f"case {case.name}: {case.verdict} {case.stdout!r} {case.stderr!r}" for case in workload.cases]
    else:
        lines += [f"stdout: {line}" for line in stdout.split("\n")]
    lines += [f"stderr: {line}" for line in workload.stderr.split("\n")]
    lines += [f"artifact: {printable(each.path)} {each.sha256}" for each in client.artifacts(workload.id)]
    return lines


@click.command()
@AS_JSON
def stats(as_json: bool) -> None:
    """Count the workloads."""
    with servers.connect() as client:
        tables.show_one(client.stats(), as_json=as_json)


COMMANDS = (run, ls, show, logs, kill, rerun, stats)
