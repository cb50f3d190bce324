"""An interactive terminal in a sandbox, over a WebSocket.

The server sends what the terminal shows as binary messages, and one JSON message when the command has ended. What the
client sends is typed, unless it is a JSON object: `Stdin`, `Resize` or `Signal`.
"""

import asyncio
import signal
from contextlib import suppress
from typing import Annotated

import msgspec
from litestar import get, websocket
from litestar.exceptions import WebSocketDisconnect
from msgspec import Meta, Struct

from vulcan.api.core.context import node_context_of
from vulcan.api.core.sandboxes.execs import terminal_command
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
from vulcan.sandbox.execs import TERMINAL, Execs
from vulcan.sandbox.live import LiveSandbox
from vulcan.sandbox.transcript import Ending
from vulcan.tasks import first_of

_MAX_EXTENT = 9999
Extent = Annotated[int, Meta(ge=1, le=_MAX_EXTENT)]
_DEFAULT_ROWS = 24
_DEFAULT_COLS = 80
_MAX_ERROR_CHARACTERS = 500
_PATH = "/sandboxes/{sandbox_id:str}/exec/ws"
_HUNG_UP = Ending(by_signal(signal.SIGHUP), "signal", "its client has gone")
_PARAMETERS = [
    Parameter("command", str, "A shell line. By default an interactive shell."),
    Parameter("cwd", str, "Where it starts."),
    Parameter("rows", int, "The terminal's size."),
    Parameter("cols", int, "The terminal's size."),
]


class Stdin(Struct, tag="stdin"):
    data: str


class Resize(Struct, tag="resize"):
    rows: Extent
    cols: Extent


class Signal(Struct, tag="signal"):
    signal: str | Annotated[int, Meta(ge=1, le=64)]


_decoder: msgspec.json.Decoder[Stdin | Resize | Signal] = msgspec.json.Decoder(Stdin | Resize | Signal)


@get(_PATH, **OWNED, contract=Contract({101: None}, parameters=_PARAMETERS))
async def terminal_needs_upgrade(request: HttpRequest, sandbox_id: Id) -> None:
    """Open a terminal, over a WebSocket."""
    await owned(request, sandbox_id)
    raise ApiError(426, "this is a WebSocket", headers={"Upgrade": "websocket"})


@websocket(_PATH, **OWNED)
async def terminal(socket: Socket, sandbox_id: Id) -> None:
    sandbox = await owned(socket, sandbox_id)
    caller = identify(socket)
    line = socket.query_params.get("command", "")
    command = terminal_command(sandbox, line, socket.query_params.get("cwd"))
    with node_context_of(socket).streams.opened_by(caller) as revoked:
        transcript = await sandbox.execs.begin(caller.origin, TERMINAL, line, command)
        ending = _HUNG_UP
        try:
            ending = await _converse(socket, sandbox, command, revoked)
        finally:
            await sandbox.execs.finish(caller.origin, transcript, ending)
    with suppress(WebSocketDisconnect, OSError):
        await socket.send_json({"type": "exit", "exec_id": transcript.id, **msgspec.structs.asdict(ending)})
        await socket.close()


async def _converse(socket: Socket, sandbox: LiveSandbox, command: Command, revoked: asyncio.Event) -> Ending:
    """Join the client to the command until that ends, the client goes, or its key is revoked."""
    rows = _extent(socket, "rows", _DEFAULT_ROWS)
    cols = _extent(socket, "cols", _DEFAULT_COLS)
    try:
        await socket.accept()
        with sandbox.machine.terminal(command, rows, cols) as channel:
            showing = _forward_output(channel, socket, sandbox.execs)
            ended = await first_of(showing, _forward_input(socket, channel), revoked.wait())
    except (GuestError, MachineLost) as error:
        return sandbox.execs.judge(error)
    except WebSocketDisconnect:
        return _HUNG_UP
    return ended if isinstance(ended, Ending) else _HUNG_UP


def _extent(socket: Socket, name: str, default: int) -> int:
    return min(_MAX_EXTENT, inputs.lenient_number(socket, name, default, minimum=1))


async def _forward_output(channel: Channel, socket: Socket, execs: Execs) -> Ending:
    """Send the client what the terminal shows, and return how the command ended."""
    async for _, piece in channel.pieces():
        await socket.send_bytes(piece)
    return execs.judge(await channel.result(Exit))


async def _forward_input(socket: Socket, channel: Channel) -> None:
    """Pass the client's messages to the terminal until the client has gone."""
    while (message := await socket.receive())["type"] == "websocket.receive":
        text = message.get("text")
        try:
            if text is None:
                await channel.write(message.get("bytes") or b"")
            else:
                await _obey(_parse(text), channel)
        except BadRequest as error:
            await socket.send_json({"type": "error", "message": str(error)[:_MAX_ERROR_CHARACTERS]})
        # It may be large, and the next may be long in coming.
        del message, text


def _parse(text: str) -> Stdin | Resize | Signal:
    """Return what a text message means. Text that is no JSON object is typed as it is, so that simple clients work."""
    if not text.startswith('{"'):
        return Stdin(text)
    try:
        return _decoder.decode(text)
    except (ValueError, RecursionError) as error:
        raise BadRequest(f"expected a message of the type stdin, resize or signal: {error}") from None


async def _obey(message: Stdin | Resize | Signal, channel: Channel) -> None:
    match message:
        case Stdin(data):
            await channel.write(data.encode())
        case Resize(rows, cols):
            channel.signal(wire.RESIZE, wire.SIZE.pack(rows, cols))
        case Signal(given):
            channel.signal(wire.SIGNAL, bytes([_signal_number(given)]))


def _signal_number(given: str | int) -> int:
    if isinstance(given, int):
        return given
    try:
        return signal.Signals["SIG" + given.upper().removeprefix("SIG")]
    except KeyError:
        raise BadRequest(f"unknown signal {given[:20]!r}") from None


ROUTES = [terminal_needs_upgrade, terminal]
