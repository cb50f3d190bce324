"""A client for QMP, the protocol that controls QEMU. Each message is a JSON object on a line.

A guest may have taken QEMU over, so its answers are bounded and checked.
"""

import asyncio
import socket
from collections.abc import Sequence

import msgspec
from msgspec import Struct

from vulcan.machine import MachineLost

_READ_BYTES = 4096
_MAX_ANSWER_BYTES = 64 << 10
_MAX_ERROR_CHARACTERS = 200
_POLL_INTERVAL_S = 0.003


class _Returned(Struct):
    status: str = ""


class _Message(Struct):
    """An answer from QEMU. Its greeting and its events have neither field."""

    returned: _Returned | None = msgspec.field(default=None, name="return")
    error: dict[str, str] | None = None


class Qmp:
    """The control connection to one QEMU. The caller must set a time limit on each call."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._connection = connection
        self._received = b""

    async def call(self, command: str, descriptors: Sequence[int] = (), **arguments: object) -> str:
        """Run a command, and return the `status` in its answer if that has one. Raise MachineLost if it fails."""
        request = msgspec.json.encode({"execute": command, "arguments": arguments})
        socket.send_fds(self._connection, [request], descriptors)
        while True:
            message = await self._read_message()
            if message.error:
                description = message.error.get("desc", "")[:_MAX_ERROR_CHARACTERS]
                raise MachineLost(f"QEMU refused {command}: {description}")
            if message.returned is not None:
                return message.returned.status

    async def wait_while(self, query: str, statuses: Sequence[str]) -> str:
        """Repeat a query while its status is one of these, and return the first other status."""
        while True:
            status = await self.call(query)
            if status not in statuses:
                return status
            await asyncio.sleep(_POLL_INTERVAL_S)

    async def _read_message(self) -> _Message:
        line = await self._read_line()
        try:
            return msgspec.json.decode(line, type=_Message)
        except (ValueError, RecursionError):
            raise MachineLost("QEMU sent a malformed answer") from None

    async def _read_line(self) -> bytes:
        while b"\n" not in self._received:
            piece = await asyncio.get_running_loop().sock_recv(self._connection, _READ_BYTES)
            if not piece or len(self._received) > _MAX_ANSWER_BYTES:
                raise MachineLost("QEMU ended")
            self._received += piece
        line, _, self._received = self._received.partition(b"\n")
        return line
