"""Joins this terminal to a shell in a sandbox.

The two talk over a WebSocket. Binary messages carry the keys and the shell's output. Text messages are JSON: the size
of the window goes out, and the exit code or an error comes back.
"""

import asyncio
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
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, WebSocketException

from vulcan import Unreachable, VulcanError
from vulcan.client.connection import Address

_STDIN = 0
_READ_BYTES = 16 * 1024
_CTRL_D = b"\x04"
_CTRL_D_INTERVAL_S = 0.2


def attach(sandbox_url: str) -> int:
    """Run an interactive shell in a sandbox, and return its exit code."""
    try:
        return asyncio.run(_run_shell(Address.of(sandbox_url)))
    except WebSocketException as error:
        raise Unreachable(f"lost the terminal: {error}") from None


async def _run_shell(address: Address) -> int:
    loop = asyncio.get_running_loop()
    async with _open_socket(address) as socket:
        with _raw_mode():
            loop.add_signal_handler(signal.SIGWINCH, _send_size, socket, loop)
            # A thread reads the keys, because the event loop cannot wait for a regular file.
            threading.Thread(target=_send_keys, args=(socket, loop), daemon=True).start()
            return await _print_until_exit(socket)


def _open_socket(address: Address) -> connect:
    columns, rows = shutil.get_terminal_size()
    url = f"ws{address.url.removeprefix('http')}/exec/ws?rows={rows}&cols={columns}"
    return connect(
        url,
        additional_headers=address.headers,
        ssl=address.tls() if url.startswith("wss") else None,
        # True stands for the proxy that the environment names.
        proxy=None if address.is_local else True,
    )


async def _print_until_exit(socket: ClientConnection) -> int:
    """Print the shell's output, and return its exit code."""
    async for message in socket:
        if isinstance(message, bytes):
            sys.stdout.buffer.write(message)
            sys.stdout.buffer.flush()
            continue
        notice = json.loads(message)
        if notice["type"] == "exit":
            return int(notice["exit_code"])
        if notice["type"] == "error":
            raise VulcanError(notice["message"])
    raise Unreachable("the sandbox hung up")


def _send_size(socket: ClientConnection, loop: asyncio.AbstractEventLoop) -> None:
    columns, rows = shutil.get_terminal_size()
    message = json.dumps({"type": "resize", "rows": rows, "cols": columns})
    asyncio.run_coroutine_threadsafe(socket.send(message), loop)


def _send_keys(socket: ClientConnection, loop: asyncio.AbstractEventLoop) -> None:
    """Pass stdin on to the shell, until the socket or the event loop closes."""

    def send(keys: bytes) -> None:
        asyncio.run_coroutine_threadsafe(socket.send(keys), loop).result()

    with suppress(CancelledError, ConnectionClosed, OSError, RuntimeError):
        while keys := os.read(_STDIN, _READ_BYTES):
            send(keys)
        # Stdin has ended. A Ctrl-D that comes while a command runs may be lost, so it is sent until the shell exits.
        while True:
            time.sleep(_CTRL_D_INTERVAL_S)
            send(_CTRL_D)


@contextmanager
def _raw_mode() -> Iterator[None]:
    """Have the terminal, if stdin is one, pass on each key at once and without acting on it."""
    if not os.isatty(_STDIN):
        yield
        return
    before = termios.tcgetattr(_STDIN)
    tty.setraw(_STDIN, termios.TCSANOW)
    try:
        yield
    finally:
        termios.tcsetattr(_STDIN, termios.TCSADRAIN, before)
