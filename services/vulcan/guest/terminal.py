"""A command's terminal: its size, and signals for whatever is in its foreground."""

import _signal  # type: ignore[import-not-found]
import contextlib
import fcntl
import os
import struct

_GET_SETTINGS = 0x5401  # TCGETS
_SET_CONTROLLING_TERMINAL = 0x540E  # TIOCSCTTY
_SET_WINDOW_SIZE = 0x5414  # TIOCSWINSZ
_KEYS_SEND_SIGNALS = 1  # ISIG
# Of the kernel's struct termios, this reads the local flags and the control characters.
_SETTINGS = struct.Struct("12xIx19s")
# This gives the signal for each of VINTR, VQUIT and VSUSP, which are places among the control characters.
_SIGNALS_OF_KEYS = {0: _signal.SIGINT, 1: _signal.SIGQUIT, 10: _signal.SIGTSTP}


def take(signal_pipe: int) -> None:
    """Make stdin this session's terminal, and leave a process in the session that relays signals to its foreground.

    The relay reads their numbers from `signal_pipe`. The agent cannot send them itself, because not every kernel tells
    a process outside the session what is in the foreground.
    """
    fcntl.ioctl(0, _SET_CONTROLLING_TERMINAL, 0)
    child = os.fork()
    if child != 0:
        os.waitpid(child, 0)
        os.close(signal_pipe)
        return
    try:
        # A second fork makes the relay an orphan, so that the command does not find a child that it never started.
        if os.fork() == 0:
            _relay_signals(signal_pipe)
    finally:
        os._exit(0)


def resize(descriptor: int, rows: int, columns: int) -> None:
    fcntl.ioctl(descriptor, _SET_WINDOW_SIZE, struct.pack("4H", rows, columns, 0, 0))


def take_out_keys(descriptor: int, typed: bytes) -> tuple[bytes, bytes]:
    """Return the input without the keys that now stand for signals, such as Ctrl-C, and the numbers of those."""
    local_flags, characters = _SETTINGS.unpack(fcntl.ioctl(descriptor, _GET_SETTINGS, bytes(_SETTINGS.size)))
    if not local_flags & _KEYS_SEND_SIGNALS:
        return typed, b""
    # A control character of 0 is switched off.
    signals = {characters[place]: number for place, number in _SIGNALS_OF_KEYS.items() if characters[place]}
    remaining = typed.translate(None, delete=bytes(signals.keys()))
    numbers = bytes(number for key, number in signals.items() if key in typed)
    return remaining, numbers


def _relay_signals(signal_pipe: int) -> None:
    # In a group of its own, the relay is never in the foreground itself.
    os.setpgid(0, 0)
    _signal.signal(_signal.SIGHUP, _signal.SIG_IGN)
    while received := os.read(signal_pipe, 1):
        with contextlib.suppress(OSError):
            if foreground := os.tcgetpgrp(0):
                os.killpg(foreground, received[0])
