"""The frames between the host and a machine's agent.

One byte stream carries many channels. The host opens a channel with a JSON request, data flows both
ways, and the agent closes it with a JSON result. A sender stops at WINDOW_BYTES until it gets credit.
"""

import struct

HEADER = struct.Struct("!IBI")  # channel, kind, length
COUNT = struct.Struct("!I")
SIZE = struct.Struct("!HH")  # rows, columns

OPEN, DATA, STDERR, EOF, CREDIT, KILL, SIGNAL, RESIZE, CLOSE = range(9)

MAX_FRAME_BYTES = 2 << 20
PIECE_BYTES = 64 << 10
WINDOW_BYTES = 512 << 10
# A CLOSE on this channel says why the machine could not start.
FAILURE_CHANNEL = 0


class BadFrame(Exception):
    pass


def frame(channel: int, kind: int, payload: bytes = b"") -> bytes:
    return HEADER.pack(channel, kind, len(payload)) + payload


class Parser:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes, max_frames: int | None = None) -> list[tuple[int, int, bytes]]:
        """Return the frames that are now whole. Those beyond `max_frames` wait for the next call."""
        self._buffer += data
        frames: list[tuple[int, int, bytes]] = []
        start = 0
        while len(self._buffer) - start >= HEADER.size and len(frames) != max_frames:
            channel, kind, length = HEADER.unpack_from(self._buffer, start)
            if length > MAX_FRAME_BYTES or kind > CLOSE:
                raise BadFrame(f"a frame of kind {kind} and {length} bytes")
            end = start + HEADER.size + length
            if end > len(self._buffer):
                break
            frames.append((channel, kind, bytes(self._buffer[start + HEADER.size : end])))
            start = end
        del self._buffer[:start]
        return frames
