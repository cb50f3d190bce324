"""The frames between the host and a machine's agent.

One byte stream carries many channels. The host opens a channel with a JSON request, data flows both ways, and the agent
closes it with a JSON result. A sender stops at WINDOW_BYTES until it gets credit.
"""

import struct
from typing import Any

Request = dict[str, Any]
Result = dict[str, Any]

HEADER = struct.Struct("!IBI")  # channel, kind, length of the payload
COUNT = struct.Struct("!I")  # bytes
SIZE = struct.Struct("!HH")  # rows, columns

# These are the kinds of frame.
OPEN = 0  # The host makes a request.
DATA = 1  # Either side sends data. From a command, this is its stdout.
STDERR = 2  # The agent sends a command's stderr.
EOF = 3  # The host has no more data.
CREDIT = 4  # Either side lets the other send COUNT more bytes.
KILL = 5  # The host wants a command killed.
SIGNAL = 6  # The host sends signals, one in each byte, to a terminal's foreground.
RESIZE = 7  # The host gives a terminal a new SIZE.
CLOSE = 8  # The agent sends the result, or the host abandons the request.

MAX_FRAME_BYTES = 2 << 20
# Data is sent in frames of at most this size, and credit is given once this much has been read.
PIECE_BYTES = 64 << 10
WINDOW_BYTES = 512 << 10
# A CLOSE on this channel says why the machine could not start.
FAILURE_CHANNEL = 0


class BadFrame(Exception):
    """The other side has sent a frame that the protocol does not allow."""


def frame(channel: int, kind: int, payload: bytes = b"") -> bytes:
    return HEADER.pack(channel, kind, len(payload)) + payload


class Parser:
    """A buffer that cuts a byte stream into frames, however the bytes arrive."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes, max_frames: int | None = None) -> list[tuple[int, int, bytes]]:
        """Return the channel, kind and payload of each frame that is now whole.

        Those beyond `max_frames` wait for the next call.
        """
        self._buffer += data
        frames: list[tuple[int, int, bytes]] = []
        start = 0
        while len(self._buffer) - start >= HEADER.size and len(frames) != max_frames:
            channel, kind, length = HEADER.unpack_from(self._buffer, start)
            if length > MAX_FRAME_BYTES or kind > CLOSE:
                raise BadFrame(f"a frame of kind {kind} and {length} bytes")
            payload_start = start + HEADER.size
            end = payload_start + length
            if end > len(self._buffer):
                break
            frames.append((channel, kind, bytes(self._buffer[payload_start:end])))
            start = end
        del self._buffer[:start]
        return frames
