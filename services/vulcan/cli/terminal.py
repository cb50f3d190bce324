"""This terminal, joined to one in a sandbox."""

import json
import os
import shutil
import signal
import sys
import termios
import threading
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from websockets.exceptions import ConnectionClosed, WebSocketException
from websockets.sync.client import ClientConnection, connect

from vulcan import Unreachable, VulcanError
from vulcan.client.connection import Address

_END_OF_FILE = b"\x04"


def attach(sandbox_url: str) -> int:
    """Returns the shell's exit code."""
    address, (columns, rows) = Address.of(sandbox_url), shutil.get_terminal_size()
    url = f"ws{address.url.removeprefix('http')}/exec/ws?rows={rows}&cols={columns}"
    tls = address.tls() if url.startswith("wss") else None
    try:
        with (
            connect(
                url, additional_headers=address.headers, ssl=tls, proxy=None if address.is_local else True
            ) as socket,
            _raw(),
        ):
            resized = threading.Event()
            signal.signal(signal.SIGWINCH, lambda *_: resized.set())
            threading.Thread(target=_send_keys, args=(socket,), daemon=True).start()
            threading.Thread(target=_send_sizes, args=(socket, resized), daemon=True).start()
            for message in socket:
                if isinstance(message, bytes):
                    sys.stdout.buffer.write(message)
                    sys.stdout.buffer.flush()
                elif (told := json.loads(message))["type"] == "exit":
                    return int(told["exit_code"])
                elif told["type"] == "error":
                    raise VulcanError(told["message"])
    except WebSocketException as error:
        raise Unreachable(f"lost the terminal: {error}") from None
    raise Unreachable("the sandbox hung up")


@contextmanager
def _raw() -> Iterator[None]:
    if not os.isatty(0):
        yield
        return
    before = termios.tcgetattr(0)
    tty.setraw(0, termios.TCSANOW)
    try:
        yield
    finally:
        termios.tcsetattr(0, termios.TCSADRAIN, before)


def _send_keys(socket: ClientConnection) -> None:
    with suppress(ConnectionClosed, OSError):
        while keys := os.read(0, 1 << 14):
            socket.send(keys)
        # One that comes while a command runs may be lost.
        while True:
            socket.send(_END_OF_FILE)
            time.sleep(0.5)


def _send_sizes(socket: ClientConnection, resized: threading.Event) -> None:
    with suppress(ConnectionClosed, OSError):
        while resized.wait():
            resized.clear()
            columns, rows = os.get_terminal_size()
            socket.send(json.dumps({"type": "resize", "rows": rows, "cols": columns}))
