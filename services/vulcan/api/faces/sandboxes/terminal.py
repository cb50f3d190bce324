"""An interactive terminal in a sandbox, over a WebSocket."""

import signal
from contextlib import suppress
from typing import Annotated

import msgspec
from litestar import get, websocket
from litestar.exceptions import WebSocketDisconnect
from msgspec import Meta, Struct

from vulcan.api.core import programs
from vulcan.api.core.context import context_of
from vulcan.api.faces.sandboxes.execs import checked_cwd
from vulcan.api.faces.sandboxes.finding import OWNED, Id, owned
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest, Socket
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.catalog.exit_codes import by_signal
from vulcan.guest import wire
from vulcan.machine import Command, Exit
from vulcan.machine.link import Channel, GuestError, MachineLost
from vulcan.sandbox.execs import Execs
from vulcan.sandbox.transcript import Ending
from vulcan.tasks import first_of

Extent = Annotated[int, Meta(ge=1, le=9999)]
_PATH = "/sandboxes/{sandbox_id:str}/exec/ws"
_HUNG_UP = Ending(by_signal(signal.SIGHUP), "signal", "its client has gone")
_PARAMETERS = [
    Parameter("command", str, "A shell line. By default an interactive shell."),
    Parameter("cwd", str, "Where it starts."),
    *(Parameter(name, int, "The terminal's size.") for name in ("rows", "cols")),
]


class Stdin(Struct, tag="stdin"):
    data: str


class Resize(Struct, tag="resize"):
    rows: Extent
    cols: Extent


class Signal(Struct, tag="signal"):
    signal: str | Annotated[int, Meta(ge=1, le=64)]


@get(_PATH, **OWNED, contract=Contract({101: None}, parameters=_PARAMETERS))
async def terminal_needs_upgrade(request: HttpRequest, sandbox_id: Id) -> None:
    """A terminal, over a WebSocket."""
    await owned(request, sandbox_id)
    raise ApiError(426, "this is a WebSocket", headers={"Upgrade": "websocket"})


@websocket(_PATH, **OWNED)
async def terminal(socket: Socket, sandbox_id: Id) -> None:
    sandbox, caller, query = await owned(socket, sandbox_id), identify(socket), socket.query_params
    execs, line = sandbox.execs, query.get("command", "")
    programs.check_arguments([line], {})
    size = [
        min(9999, inputs.lenient_number(socket, name, usual, minimum=1)) for name, usual in (("rows", 24), ("cols", 80))
    ]
    command = Command(argv=(execs.shell, "-c", line) if line else (execs.shell, "-i"), env={"TERM": "xterm-256color"})
    command = execs.placed(command, checked_cwd(query.get("cwd")), {})
    with context_of(socket).streams.held_by(caller) as revoked:
        transcript, ending = await execs.begin(caller.origin, "terminal", line, command), _HUNG_UP
        try:
            await socket.accept()
            with sandbox.machine.terminal(command, *size) as channel:
                ended = await first_of(_show(channel, socket, execs), _type(socket, channel), revoked.wait())
            ending = ended if isinstance(ended, Ending) else ending
        except (GuestError, MachineLost) as error:
            ending = execs.judge(error)
        except WebSocketDisconnect:
            pass
        finally:
            await execs.finish(caller.origin, transcript, ending)
    with suppress(WebSocketDisconnect, OSError):
        await socket.send_json({"type": "exit", "exec_id": transcript.id, **msgspec.structs.asdict(ending)})
        await socket.close()


async def _show(channel: Channel, socket: Socket, execs: Execs) -> Ending:
    async for _, piece in channel.pieces():
        await socket.send_bytes(piece)
    return execs.judge(await channel.result(Exit))


async def _type(socket: Socket, channel: Channel) -> None:
    """Until the client has gone."""
    while (message := await socket.receive())["type"] == "websocket.receive":
        text = message.get("text")
        try:
            if text is None:
                await channel.write(message.get("bytes") or b"")
            else:
                await _obey(text, channel)
        except BadRequest as error:
            await socket.send_json({"type": "error", "message": str(error)[:500]})
        # It may be large, and the next may be long in coming.
        del message, text


async def _obey(text: str, channel: Channel) -> None:
    """Text that is no JSON object is typed as it is, so that the simplest clients work."""
    try:
        order = msgspec.json.decode(text, type=Stdin | Resize | Signal) if text[:2] == '{"' else Stdin(text)
    except (ValueError, RecursionError) as error:
        raise BadRequest(f"expected a message of the type stdin, resize or signal: {error}") from None
    match order:
        case Stdin(data):
            await channel.write(data.encode())
        case Resize(rows, cols):
            channel.signal(wire.RESIZE, wire.SIZE.pack(rows, cols))
        case Signal(int(number)):
            channel.signal(wire.SIGNAL, bytes([number]))
        case Signal(str(name)):
            if (known := signal.Signals.__members__.get("SIG" + name.upper().removeprefix("SIG"))) is None:
                raise BadRequest(f"unknown signal {name[:20]!r}")
            channel.signal(wire.SIGNAL, bytes([known]))


ROUTES = [terminal_needs_upgrade, terminal]
