"""`vulcan sandbox`: the commands on long-lived sandboxes."""

import shlex
import sys
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import click

from vulcan.catalog.exit_codes import NOT_RUN
from vulcan.cli import servers, tables
from vulcan.cli.groups import Group
from vulcan.cli.options import AS_JSON, LIMIT, pairs_option, sandbox_options
from vulcan.cli.printing import relay, say
from vulcan.cli.stdin import Stdin

if TYPE_CHECKING:
    from vulcan import Exec, Sandbox

_ID = click.argument("sandbox_id", metavar="ID")


@click.group(cls=Group)
def sandbox() -> None:
    """Long-lived machines: a shell, commands, files, ports."""


@sandbox.command()
@click.argument("sandbox_id", metavar="[ID]", required=False)
@sandbox_options
def shell(sandbox_id: str | None, **options: Any) -> None:
    """Open a terminal. Without ID, in a sandbox just for that."""
    from vulcan.cli import terminal

    with servers.connect(or_temporary=not sandbox_id, failure_exit_code=NOT_RUN) as client:
        if sandbox_id:
            exit_code = terminal.attach(client.sandbox(sandbox_id).url)
        else:
            with client.sandbox(**options) as box:
                exit_code = terminal.attach(box.url)
    sys.exit(exit_code)


@sandbox.command()
@sandbox_options
@AS_JSON
def create(as_json: bool, **options: Any) -> None:
    """Create a sandbox, and print its id."""
    with servers.connect() as client:
        box = client.sandbox(**options)
        if as_json:
            tables.show_json(box.info)
        else:
            say(box.id)


@sandbox.command("list")
@click.option("--status", type=click.Choice(["running", "lost", "expired", "destroyed"]))
@LIMIT
@AS_JSON
def list_sandboxes(status: str | None, limit: int, as_json: bool) -> None:
    """List sandboxes, newest first."""
    with servers.connect() as client:
        columns = "id=sandbox_id status isolation=virtualization image cpu memory_mib expires=expires_at"
        found = client.sandboxes(status=status, limit=limit)
        tables.show_list(found, columns, as_json=as_json, empty="There are no sandboxes.")


@sandbox.command("exec", context_settings={"allow_interspersed_args": False})
@click.option("--cwd", help="Default: /workspace.")
@click.option("--timeout", "timeout_s", type=float, metavar="SECONDS", help="The time limit.")
@pairs_option("--env", "env", "Set a variable.", inherits=True)
@_ID
@click.argument("command", nargs=-1, required=True)
def execute(sandbox_id: str, command: tuple[str, ...], **options: Any) -> None:
    """Run a command, and exit with its exit code. A single word is a shell line.

    What is piped or typed goes to it byte for byte, and Ctrl-C kills it.
    """
    with servers.connect(failure_exit_code=NOT_RUN) as client:
        box = client.sandbox(sandbox_id)
        stdin = Stdin.open(raw=True)
        exec_id = box.start(_shell_line(command), stdin="open" if stdin else None, **options).exec_id
        send = partial(box.send_input, exec_id)
        with stdin.forwarding(send, stop_program=partial(box.kill, exec_id)) if stdin else nullcontext():
            ended = _follow(box, exec_id)
    if ended.reason and ended.message:
        say(f"vulcan: {ended.message}", err=True)
    sys.exit(ended.exit_code)


def _follow(box: "Sandbox", exec_id: str) -> "Exec":
    """Show an exec's output, and return it when it has ended. If this command is ended first, kill the exec."""
    try:
        relay(box.output(exec_id))
        return box.wait(exec_id)
    except (KeyboardInterrupt, SystemExit, BrokenPipeError):
        with suppress(Exception):
            box.kill(exec_id)
        raise


def _shell_line(words: tuple[str, ...]) -> str:
    # Click stops parsing at the sandbox's id, so it leaves in a "--" that follows the id.
    if words[0] == "--":
        words = words[1:]
    if len(words) == 1:
        return words[0]
    return shlex.join(words)


@sandbox.command()
@_ID
@click.argument("local", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("path", required=False)
def put(sandbox_id: str, local: Path, path: str | None) -> None:
    """Copy a file in, with its executable bit."""
    if path and path.endswith("/"):
        path += local.name
    with servers.connect() as client:
        client.sandbox(sandbox_id).upload(local, path)


@sandbox.command()
@_ID
@click.argument("path")
@click.argument("local", type=click.Path(path_type=Path), default=".")
def get(sandbox_id: str, path: str, local: Path) -> None:
    """Copy a file out, with its executable bit."""
    with servers.connect() as client:
        box = client.sandbox(sandbox_id)
        if local.is_dir():
            local /= PurePosixPath(path).name
        box.download(path, local)


@sandbox.command()
@_ID
@click.argument("port", type=click.IntRange(1, 65535))
def url(sandbox_id: str, port: int) -> None:
    """Print a URL that reaches a port for an hour."""
    with servers.connect() as client:
        say(client.sandbox(sandbox_id).port_url(port))


@sandbox.command()
@_ID
@click.argument("seconds", type=int)
def extend(sandbox_id: str, seconds: int) -> None:
    """Make its lease end this long from now."""
    with servers.connect() as client:
        client.sandbox(sandbox_id).extend(seconds)


@sandbox.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
def remove(ids: tuple[str, ...]) -> None:
    """Destroy sandboxes."""
    with servers.connect() as client:
        for sandbox_id in ids:
            client.sandbox(sandbox_id).destroy()
