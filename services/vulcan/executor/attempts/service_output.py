"""A service's output: in whole lines, with only the newest kept, and announced among the events."""

import asyncio
import time
from contextlib import suppress
from functools import partial

from vulcan.executor.attempts.output import OutputWriter
from vulcan_events import service_log
from vulcan_events.envelope import Origin
from vulcan_events.log import Log
from vulcan_events.log.errors import LogUnavailable, persistently
from vulcan_events.log.events import NotFound
from vulcan_events.output import StreamName
from vulcan_events.service import Service

# Past this, while the log is away or the service is being stopped, lines are dropped, and a line says so.
_MAX_UNSENT_BYTES = 2 << 20
_LOOK_S = 0.2
# Events are kept for ever, so a service that never falls silent is announced less often.
_PROMPT_ANNOUNCEMENTS, _STEADY_ANNOUNCEMENT_S = 100, 5


class ServiceOutput:
    def __init__(self, log: Log, service: Service, attempt: int) -> None:
        self._log = log
        self._service = service
        self._name = service.tenant, service.output_id
        self._writer = OutputWriter(log.output, *self._name, attempt, service_log.CHUNK_BYTES)
        self._unended: dict[StreamName, bytes] = {"stdout": b"", "stderr": b""}
        self._announced: int | None = None
        self._wrote = asyncio.Event()
        self._dropped_bytes = 0

    def write(self, stream: StreamName, data: bytes) -> None:
        data = self._unended[stream] + data
        end = data.rfind(b"\n") + 1
        # A line that fills a chunk goes out before it has ended.
        if len(data) - end >= service_log.CHUNK_BYTES:
            end = len(data)
        self._unended[stream] = data[end:]
        if not end:
            return
        if self._writer.unsent_bytes() >= _MAX_UNSENT_BYTES:
            self._dropped_bytes += end
            return
        self._report_dropped()
        self._writer.write(stream, data[:end])
        self._wrote.set()

    async def tend(self, origin: Origin) -> None:
        """Announce and trim the output as it is written, until this is cancelled."""
        allowance, counted_at, trimmed = float(_PROMPT_ANNOUNCEMENTS), time.monotonic(), 0
        while True:
            await self._wrote.wait()
            await asyncio.sleep(_LOOK_S)
            now = time.monotonic()
            allowance = min(_PROMPT_ANNOUNCEMENTS, allowance + (now - counted_at) / _STEADY_ANNOUNCEMENT_S)
            counted_at = now
            if self._writer.unsent_bytes() < _MAX_UNSENT_BYTES:
                self._report_dropped()
            with suppress(LogUnavailable):
                if self._writer.chunks - trimmed > service_log.CHUNKS_KEPT // 16:
                    trimmed = self._writer.chunks
                    await self._trim()
                if allowance >= 1:
                    allowance -= 1
                    await self._announce(origin)
            if not self._writer.sending and self._announced == self._writer.last_sequence:
                self._wrote.clear()

    async def finish(self, origin: Origin) -> None:
        self._report_dropped()
        for stream, unended in self._unended.items():
            if unended:
                self._writer.write(stream, unended + b"\n")
        await self._writer.flush()
        await persistently(partial(self._announce, origin))
        await persistently(self._trim)

    def abort(self) -> None:
        self._writer.abort()

    def _report_dropped(self) -> None:
        if self._dropped_bytes:
            note = f"vulcan: {self._dropped_bytes} bytes of output were dropped, as the log could not take them in time"
            self._writer.write("stderr", f"{note}\n".encode())
            self._dropped_bytes = 0

    async def _announce(self, origin: Origin) -> None:
        through = self._writer.last_sequence
        if through in (0, self._announced):
            return
        # Read each time: an earlier instance may have died unannounced, and our last write may have landed unanswered.
        after = 0
        with suppress(NotFound):
            if isinstance(latest := (await self._log.service_logs.last(*self._name)).fact(), service_log.Written):
                after = latest.through
        if through > after:
            await self._log.service_logs.note(
                *self._name, origin, service_log.Written(self._service.id, after, through)
            )
        self._announced = through

    async def _trim(self) -> None:
        await self._log.output.trim(*self._name, service_log.CHUNKS_KEPT)
