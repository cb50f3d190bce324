"""Lines that a worker sends after its completion, which may have brought the same output already.

What a completion added to a stream's lines is that stream's *tail*. A late line that the tail has is not shown twice.
Any other joins the log, while the job's `stdout` and `stderr` stay as the completion gave them.
"""

from functools import partial

from vulcan_events import remote
from vulcan_events.content import to_bytes
from vulcan_events.log import Log, numbered_output
from vulcan_events.long_work import paced
from vulcan_events.numbered_lines import Entry
from vulcan_events.output import StreamName
from vulcan_events.workload import Result, Workload


class _Stream:
    """One stream of an attempt as the log has it, and the late lines that its tail lacks."""

    def __init__(self) -> None:
        self.missing: set[bytes] = set()
        self.content = bytearray()
        # This stays 0 if the stream has no tail.
        self.tail_end = 0
        self._unended = bytearray()

    def read(self, data: bytes, *, is_tail: bool) -> None:
        self.content += data
        if not is_tail:
            return
        self.tail_end = len(self.content)
        ended, newline, rest = data.rpartition(b"\n")
        if newline:
            self.missing.difference_update(bytes(self._unended + ended).split(b"\n"))
            self._unended.clear()
        self._unended += rest

    def finish(self) -> None:
        if self._unended:
            self.missing.discard(bytes(self._unended))


async def append(log: Log, job: Workload, entries: list[Entry], execute: numbered_output.Execute) -> None:
    """Add to the output of a job that has a tail those of the lines that it does not have yet."""
    ledger, _ = await numbered_output.append(log.output, job, [], final=True)
    fresh = [entry async for entry in paced(entries) if ledger.is_new(entry.sequence)]
    if not fresh:
        return
    streams: dict[StreamName, _Stream] = {"stdout": _Stream(), "stderr": _Stream()}
    async for entry in paced(fresh):
        streams[entry.stream].missing.add(_text(entry))
    async for part, is_unnumbered in numbered_output.read(log.output, job):
        streams[part.stream].read(to_bytes(part.data), is_tail=is_unnumbered)
    for name, stream in streams.items():
        stream.finish()
        if stream.missing and stream.tail_end:
            await _set_tail_apart(log, job, name, bytes(stream.content[: stream.tail_end]), execute)
    missing = [entry async for entry in paced(fresh) if _text(entry) in streams[entry.stream].missing]
    await numbered_output.append(log.output, job, missing, final=True)


async def _set_tail_apart(
    log: Log, job: Workload, name: StreamName, whole: bytes, execute: numbered_output.Execute
) -> None:
    """Keep a stream as the completion gave it, and end its last line so that a late line does not run on from it."""
    if job.finished and name not in job.result.streams:
        kept = Result(streams={name: await log.blobs.put(job.tenant, whole)})
        await execute(partial(remote.add_late_output, attempt=job.attempt, output=kept))
    if not whole.endswith(b"\n"):
        ledger, _ = await numbered_output.append(log.output, job, [], final=True)
        await numbered_output.append(log.output, job, [Entry(ledger.next_unnumbered, name, "\n")], final=True)


def _text(entry: Entry) -> bytes:
    return to_bytes(entry.data).removesuffix(b"\n")
