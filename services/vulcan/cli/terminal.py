"""This terminal, joined to one in a sandbox."""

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
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress

from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, WebSocketException

from vulcan import Unreachable, VulcanError
from vulcan.client.connection import Address

_END_OF_FILE = b"\x04"


def attach(sandbox_url: str) -> int:
    """Returns the shell's exit code."""
    try:
        return asyncio.run(_relay(Address.of(sandbox_url)))
    except WebSocketException as error:
        raise Unreachable(f"lost the terminal: {error}") from None


async def _relay(address: Address) -> int:
    loop, (columns, rows) = asyncio.get_running_loop(), shutil.get_terminal_size()
    url = f"ws{address.url.removeprefix('http')}/exec/ws?rows={rows}&cols={columns}"
    tls, proxy = address.tls() if url.startswith("wss") else None, not address.is_local or None

    def send_size() -> None:
        columns, rows = shutil.get_terminal_size()
        asyncio.run_coroutine_threadsafe(
            socket.send(json.dumps({"type": "resize", "rows": rows, "cols": columns})), loop
        )

    def send(keys: bytes) -> None:
        asyncio.run_coroutine_threadsafe(socket.send(keys), loop).result()

    async with connect(url, additional_headers=address.headers, ssl=tls, proxy=proxy) as socket:
        with _raw():
            loop.add_signal_handler(signal.SIGWINCH, send_size)
            # A thread, because the event loop cannot wait for a regular file.
            threading.Thread(target=_read_keys, args=(send,), daemon=True).start()
            async for message in socket:
                if isinstance(message, bytes):
                    sys.stdout.buffer.write(message)
                    sys.stdout.buffer.flush()
                elif (told := json.loads(message))["type"] == "exit":
                    return int(told["exit_code"])
                elif told["type"] == "error":
                    raise VulcanError(told["message"])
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


def _read_keys(send: Callable[[bytes], None]) -> None:
    with suppress(CancelledError, ConnectionClosed, OSError, RuntimeError):
        while keys := os.read(0, 1 << 14):
            send(keys)
        # One that comes while a command runs may be lost.
        while True:
            time.sleep(0.2)
            send(_END_OF_FILE)
