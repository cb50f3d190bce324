"""Signals for whatever is in a terminal's foreground."""

import _signal  # type: ignore[import-not-found]
import contextlib
import fcntl
import os
import struct

_SET_CONTROLLING_TERMINAL, _SET_WINDOW_SIZE, _GET_SETTINGS = 0x540E, 0x5414, 0x5401
_KEYS_SIGNAL = 1
# Each key's place among the control characters, and its signal.
_KEYS = {0: _signal.SIGINT, 1: _signal.SIGQUIT, 10: _signal.SIGTSTP}


def take(orders: int) -> None:
    """Make stdin this session's terminal, and leave a process that signals its foreground as `orders` says.

    Not every kernel tells a process outside the session what is in the foreground.
    """
    fcntl.ioctl(0, _SET_CONTROLLING_TERMINAL, 0)
    if child := os.fork():
        os.waitpid(child, 0)
        os.close(orders)
        return
    try:
        # An orphan, so that the command does not find a child that it never started.
        if os.fork() == 0:
            os.setpgid(0, 0)
            _signal.signal(_signal.SIGHUP, _signal.SIG_IGN)
            while order := os.read(orders, 1):
                _signal_foreground(order[0])
    finally:
        os._exit(0)


def resize(descriptor: int, rows: int, columns: int) -> None:
    fcntl.ioctl(descriptor, _SET_WINDOW_SIZE, struct.pack("4H", rows, columns, 0, 0))


def take_out_keys(descriptor: int, typed: bytes) -> tuple[bytes, bytes]:
    """What remains of the input, and the signals that its keys stand for."""
    local_flags, characters = struct.unpack("12xIx19s", fcntl.ioctl(descriptor, _GET_SETTINGS, bytes(36)))
    keys = {characters[at]: number for at, number in _KEYS.items() if characters[at] and local_flags & _KEYS_SIGNAL}
    return typed.translate(None, bytes(keys)), bytes(number for key, number in keys.items() if key in typed)


def _signal_foreground(number: int) -> None:
    with contextlib.suppress(OSError):
        if group := os.tcgetpgrp(0):
            os.killpg(group, number)
