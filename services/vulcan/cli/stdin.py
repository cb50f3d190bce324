"""Passes this command's stdin on to a program that runs on a server.

The program never waits for stdin to end. What is whole when it starts can go with the request, and all else is
forwarded by a thread as it comes. That thread is left behind when the program ends, since a read cannot be interrupted.
"""

import errno
import os
import select
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from typing import Protocol

import click

from vulcan.cli import sources
from vulcan.cli.printing import say

_STDIN = 0
_READ_BYTES = 256 << 10
_PIECE_BYTES = 1 << 20
# Before a program starts, a pipe is read for as long as each round brings something, within these bounds.
_ROUND_S = 0.03
_MAX_ROUNDS = 15
_MAX_GATHERED_BYTES = 32 << 20
_BACKGROUND_PAUSE_S = 0.2
_INPUT_NAME = "the input"
# With these statuses, the server says that the program has ended or that somebody else has closed its stdin.
_NO_READER = (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT, HTTPStatus.GONE)


class Send(Protocol):
    def __call__(self, data: bytes, *, close: bool) -> None: ...


class Stdin:
    """This command's stdin. Unless it is `raw`, it is read as text, and comes out as UTF-8 with plain line ends."""

    def __init__(self, *, raw: bool) -> None:
        self._decoder = None if raw else sources.TextDecoder(_INPUT_NAME)
        # This has been read, and is still to be sent.
        self._unsent = bytearray()
        self._has_ended = False

    @classmethod
    def open(cls, *, raw: bool, from_terminal: bool = True) -> "Stdin | None":
        """Return stdin, or None if it is closed, a device such as /dev/null, or a terminal that is not to be read."""
        if sys.stdin is None:
            return None
        if os.isatty(_STDIN):
            return cls(raw=raw) if from_terminal and not _is_in_background() else None
        mode = os.fstat(_STDIN).st_mode
        if stat.S_ISREG(mode) or stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode):
            return cls(raw=raw)
        return None

    def whole_text(self) -> str | None:
        """Return all of stdin if it is text and is there now, as a file is. Otherwise leave it for `forwarding`."""
        if stat.S_ISREG(os.fstat(_STDIN).st_mode):
            while not self._has_ended:
                self._read(timeout_s=0)
        for _ in range(_MAX_ROUNDS):
            size_before = len(self._unsent)
            self._read_until(time.monotonic() + _ROUND_S, _MAX_GATHERED_BYTES)
            if len(self._unsent) == size_before:
                break
        if not self._has_ended:
            return None
        try:
            return self._unsent.decode()
        except UnicodeDecodeError:
            return None

    @contextmanager
    def forwarding(
        self,
        send: Send,
        stop_program: Callable[[], object],
        *,
        interval_s: Callable[[int], float] = lambda _: 0,
        stops_at_limit: bool = True,
    ) -> Iterator[threading.Thread]:
        """Send stdin on while the block runs, and give the thread that does so, which ends when stdin does.

        `interval_s` says how far apart the writes must be after so many of them. If stdin cannot be read or sent, the
        program is stopped, so that it does not take a part for the whole, and the error is raised after the block.
        Without `stops_at_limit`, a program whose input reaches the server's limit goes on, with its stdin left open.
        """
        from vulcan import ApiError, VulcanError

        failures: list[Exception] = []
        is_over = threading.Event()

        def forward() -> None:
            try:
                self._send_all(send, interval_s)
            except (OSError, RuntimeError, VulcanError, click.ClickException) as error:
                status = error.status if isinstance(error, ApiError) else None
                # Once the block is over, the client may be closed.
                if is_over.is_set() or status in _NO_READER:
                    return
                if status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE and not stops_at_limit:
                    # The program may need no more, as in `yes | vulcan run`. If it does, it waits and sees no end.
                    say(f"vulcan: the program gets neither the rest of its input nor its end: {error}", err=True)
                    return
                failures.append(error)
                with suppress(RuntimeError, VulcanError):
                    stop_program()

        thread = threading.Thread(target=forward, daemon=True)
        thread.start()
        try:
            yield thread
        finally:
            is_over.set()
        if failures:
            raise failures[0]

    def _send_all(self, send: Send, interval_s: Callable[[int], float]) -> None:
        # Reading the terminal from the background, after Ctrl-Z and `bg`, then fails and does not stop the command.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTIN])
        writes = 0
        while True:
            due_at = time.monotonic() + interval_s(writes)
            while not self._unsent and not self._has_ended:
                self._read(timeout_s=None)
            self._read_until(due_at, _PIECE_BYTES)
            send(bytes(self._unsent), close=self._has_ended)
            if self._has_ended:
                return
            self._unsent.clear()
            writes += 1

    def _read_until(self, deadline: float, max_bytes: int) -> None:
        """Read what comes before a monotonic time, and what is there already, until `max_bytes` are unsent."""
        while not self._has_ended and len(self._unsent) < max_bytes:
            if not self._read(timeout_s=max(0, deadline - time.monotonic())):
                return

    def _read(self, timeout_s: float | None) -> bool:
        """Read once, and return False if nothing came in time."""
        readable, _, _ = select.select([_STDIN], [], [], timeout_s)
        if not readable:
            return False
        try:
            data = os.read(_STDIN, _READ_BYTES)
        except BlockingIOError:
            return False
        except OSError as error:
            if error.errno == errno.EIO and _is_in_background():
                time.sleep(_BACKGROUND_PAUSE_S)
                return False
            # A terminal that has been hung up, or a file that nohup opened only for writing, has no more to give.
            if error.errno != errno.EBADF and not (error.errno == errno.EIO and _is_device()):
                raise
            data = b""
        self._has_ended = not data
        if self._decoder:
            data = self._decoder.feed(data, final=self._has_ended).encode()
        self._unsent += data
        return True


def _is_in_background() -> bool:
    """Return whether stdin is this process's own terminal, and another job has it."""
    try:
        return os.tcgetpgrp(_STDIN) != os.getpgrp()
    except OSError:
        return False


def _is_device() -> bool:
    return stat.S_ISCHR(os.fstat(_STDIN).st_mode)
