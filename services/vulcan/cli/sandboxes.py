"""`vulcan sandbox`."""

import shlex
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import click

from vulcan.catalog.exit_codes import NOT_RUN
from vulcan.cli import reaching, tables
from vulcan.cli.printing import relay, say
from vulcan.cli.style import AS_JSON, LIMIT, Group, pairs

_ID = click.argument("sandbox_id", metavar="ID")


def _shape(command: Callable[..., None]) -> Callable[..., None]:
    command = click.option("--ttl", "ttl_s", type=int, metavar="SECONDS", help="Its lease. Default: 1800.")(command)
    command = click.option("--cpus", type=int, help="Its memory follows from this.")(command)
    command = click.option("--image", help="An environment, or an OCI image.")(command)
    return click.option("--isolation", help="jail, gvisor or microvm. Default: the strongest on offer.")(command)


@click.group(cls=Group)
def sandbox() -> None:
    """Long-lived machines: a shell, commands, files, ports."""


@sandbox.command()
@click.argument("sandbox_id", metavar="[ID]", required=False)
@_shape
def shell(sandbox_id: str | None, **shape: Any) -> None:
    """Open a terminal. Without ID, in a sandbox just for that."""
    from vulcan.cli import terminal

    with reaching.client(or_temporary=not sandbox_id, failure=NOT_RUN) as client, ExitStack() as stack:
        box = client.sandbox(sandbox_id) if sandbox_id else stack.enter_context(client.sandbox(**shape))
        sys.exit(terminal.attach(box.url))


@sandbox.command()
@_shape
@AS_JSON
def create(as_json: bool, **shape: Any) -> None:
    """Create a sandbox, and print its id."""
    with reaching.client() as client:
        box = client.sandbox(**shape)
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
    with reaching.client() as client:
        columns = "id=sandbox_id status isolation=virtualization image cpu memory_mib expires=expires_at"
        tables.show_list(
            client.sandboxes(status=status, limit=limit), columns, as_json=as_json, empty="There are no sandboxes."
        )


@sandbox.command("exec", context_settings={"allow_interspersed_args": False})
@click.option("--cwd", help="Default: /workspace.")
@click.option("--timeout", "timeout_s", type=float, metavar="SECONDS", help="The time limit.")
@pairs("--env", "env", "Set a variable.")
@_ID
@click.argument("command", nargs=-1, required=True)
def execute(sandbox_id: str, command: tuple[str, ...], **options: Any) -> None:
    """Run a command, and exit with its exit code. A single word is a shell line."""
    words = command[command[0] == "--" :]
    with reaching.client(failure=NOT_RUN) as client:
        box = client.sandbox(sandbox_id)
        started = box.start(words[0] if len(words) == 1 else shlex.join(words), **options)
        relay(box.output(started.exec_id))
        ended = box.wait(started.exec_id)
    if ended.reason and ended.message:
        say(f"vulcan: {ended.message}", err=True)
    sys.exit(ended.exit_code)


@sandbox.command()
@_ID
@click.argument("local", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("path", required=False)
def put(sandbox_id: str, local: Path, path: str | None) -> None:
    """Copy a file in, byte for byte."""
    with reaching.client() as client:
        client.sandbox(sandbox_id).upload(local, path and path + local.name * path.endswith("/"))


@sandbox.command()
@_ID
@click.argument("path")
@click.argument("local", type=click.Path(path_type=Path), default=".")
def get(sandbox_id: str, path: str, local: Path) -> None:
    """Copy a file out, byte for byte."""
    with reaching.client() as client:
        client.sandbox(sandbox_id).download(path, local / PurePosixPath(path).name if local.is_dir() else local)


@sandbox.command()
@_ID
@click.argument("port", type=click.IntRange(1, 65535))
def url(sandbox_id: str, port: int) -> None:
    """Print a URL that reaches a port for an hour."""
    with reaching.client() as client:
        say(client.sandbox(sandbox_id).port_url(port))


@sandbox.command()
@_ID
@click.argument("seconds", type=int)
def extend(sandbox_id: str, seconds: int) -> None:
    """Make its lease end this long from now."""
    with reaching.client() as client:
        client.sandbox(sandbox_id).extend(seconds)


@sandbox.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
def remove(ids: tuple[str, ...]) -> None:
    """Destroy sandboxes."""
    with reaching.client() as client:
        for each in ids:
            client.sandbox(each).destroy()
