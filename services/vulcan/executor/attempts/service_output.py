"""Sends a service's output to the log.

A service may run and print without end, so its output differs from a workload's in three ways. It is sent in whole
lines. Only its newest chunks are retained. And an event announces each new stretch of chunks, for those who follow the
service's events.
"""

import asyncio
import time
from contextlib import suppress
from functools import partial

from vulcan.executor.attempts.output import OutputWriter
from vulcan_events import service_log
from vulcan_events.envelope import Origin
from vulcan_events.log import Log
from vulcan_events.log.errors import LogUnavailable, NotFound, persistently
from vulcan_events.output import StreamName
from vulcan_events.service import Service

# Past this, while the log is away or the service is being stopped, lines are dropped, and a line says so.
_MAX_UNSENT_BYTES = 2 << 20
_TEND_EVERY_S = 0.2
_CHUNKS_BETWEEN_TRIMS = service_log.CHUNKS_RETAINED // 16
# Events are retained for ever, so a service that never falls silent is announced less often: at first it may have this
# many announcements promptly, and after that one in each interval.
_PROMPT_ANNOUNCEMENTS = 100
_ANNOUNCEMENT_INTERVAL_S = 5


class _AnnouncementAllowance:
    """A token bucket of announcements."""

    def __init__(self) -> None:
        self._left = float(_PROMPT_ANNOUNCEMENTS)
        self._counted_at = time.monotonic()

    def take(self) -> bool:
        """Use up one announcement if there is one, and return whether there was."""
        now = time.monotonic()
        earned = (now - self._counted_at) / _ANNOUNCEMENT_INTERVAL_S
        self._left = min(_PROMPT_ANNOUNCEMENTS, self._left + earned)
        self._counted_at = now
        if self._left < 1:
            return False
        self._left -= 1
        return True


class ServiceOutput:
    """The output of one instance of a service."""

    def __init__(self, log: Log, service: Service, attempt: int) -> None:
        self._log = log
        self._service_id = service.id
        self._tenant = service.tenant
        self._output_id = service.output_id
        self._writer = OutputWriter(log.output, service.tenant, service.output_id, attempt, service_log.CHUNK_BYTES)
        self._partial_lines: dict[StreamName, bytes] = {"stdout": b"", "stderr": b""}
        # The sequence number of the latest chunk that is known to have been announced.
        self._announced_through: int | None = None
        self._needs_tending = asyncio.Event()
        self._dropped_bytes = 0

    def write(self, stream: StreamName, data: bytes) -> None:
        lines = self._complete_lines(stream, data)
        if not lines:
            return
        if self._is_backed_up():
            self._dropped_bytes += len(lines)
            return
        self._report_dropped()
        self._writer.write(stream, lines)
        self._needs_tending.set()

    async def tend(self, origin: Origin) -> None:
        """Announce and trim the output as it is written, until this is cancelled."""
        allowance = _AnnouncementAllowance()
        chunks_at_last_trim = 0
        while True:
            await self._needs_tending.wait()
            await asyncio.sleep(_TEND_EVERY_S)
            if not self._is_backed_up():
                self._report_dropped()
            with suppress(LogUnavailable):
                if self._writer.chunks_sent - chunks_at_last_trim > _CHUNKS_BETWEEN_TRIMS:
                    chunks_at_last_trim = self._writer.chunks_sent
                    await self._trim()
                if allowance.take():
                    await self._announce(origin)
            if not self._writer.is_sending and self._announced_through == self._writer.last_sequence:
                self._needs_tending.clear()

    async def finish(self, origin: Origin) -> None:
        """Send, announce and trim what is left, once the service has ended."""
        self._report_dropped()
        for stream, partial_line in self._partial_lines.items():
            if partial_line:
                self._writer.write(stream, partial_line + b"\n")
        await self._writer.flush()
        await persistently(partial(self._announce, origin))
        await persistently(self._trim)

    def abort(self) -> None:
        """Give up on whatever has not been sent."""
        self._writer.abort()

    def _complete_lines(self, stream: StreamName, data: bytes) -> bytes:
        """Return the lines that some data completes, and save the start of the next."""
        data = self._partial_lines[stream] + data
        end = data.rfind(b"\n") + 1
        # A line that fills a chunk goes out before it has ended.
        if len(data) - end >= service_log.CHUNK_BYTES:
            end = len(data)
        self._partial_lines[stream] = data[end:]
        return data[:end]

    def _is_backed_up(self) -> bool:
        return self._writer.unsent_bytes() >= _MAX_UNSENT_BYTES

    def _report_dropped(self) -> None:
        if self._dropped_bytes:
            note = f"vulcan: {self._dropped_bytes} bytes of output were dropped, as the log could not take them in time"
            self._writer.write("stderr", f"{note}\n".encode())
            self._dropped_bytes = 0

    async def _announce(self, origin: Origin) -> None:
        """Append an event for the chunks that no event has announced yet, if there are any."""
        through = self._writer.last_sequence
        if through == 0 or through == self._announced_through:
            return
        after = await self._read_announced_through()
        if through > after:
            written = service_log.Written(self._service_id, after, through)
            await self._log.service_logs.note(self._tenant, self._output_id, origin, written)
        self._announced_through = through

    async def _read_announced_through(self) -> int:
        """Return how far the log says that the output has been announced.

        It is read each time, because an earlier instance may have died before it announced its last chunks, and this
        one's latest announcement may have landed without an answer.
        """
        with suppress(NotFound):
            latest = await self._log.service_logs.last(self._tenant, self._output_id)
            fact = latest.fact()
            if isinstance(fact, service_log.Written):
                return fact.through
        return 0

    async def _trim(self) -> None:
        await self._log.output.trim(self._tenant, self._output_id, service_log.CHUNKS_RETAINED)
