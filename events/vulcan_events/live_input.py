"""Live input: what a client sends to the stdin of a workload that was submitted with its stdin open.

Each write is one event of the workload, so the log gives the writes their order, and every attempt reads them all from
the first. The workload's state holds only their sum. Nothing here does I/O.
"""

from typing import ClassVar

from msgspec import Struct

from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob, Content, Count, to_bytes
from vulcan_events.envelope import Fact

# Whoever loads a workload reads all of its events, so their number is bounded.
MAX_WRITES = 10_000
# A repeated request is recognised among so many of the latest writes that had an idempotency key.
_REMEMBERED_REQUESTS = 16


class InputSent(Fact, frozen=True, kw_only=True, omit_defaults=True):
    """A client has added to a workload's stdin, or ended it, or both."""

    type: ClassVar[str] = "workload.input_sent"
    since_format: ClassVar[int] = 2
    # A small write is in the event, and a large one is a blob.
    data: Content = ""
    blob: Blob | None = None
    closes: bool = False
    # With an idempotency key, this tells a repeat of the request from another write of the same bytes.
    request_hash: str = ""

    @property
    def size_bytes(self) -> int:
        return self.blob.size_bytes if self.blob else len(to_bytes(self.data))


class LiveInput(Struct, frozen=True, kw_only=True):
    """The sum of the writes to one workload's stdin."""

    closed: bool = False
    size_bytes: Count = 0
    writes: int = 0
    request_hashes: tuple[str, ...] = ()

    def after(self, sent: InputSent) -> "LiveInput":
        """Return the sum with one more write, or raise Refused if stdin has been closed."""
        if self.closed:
            raise Refused("the workload's stdin has been closed")
        request_hashes = self.request_hashes
        if sent.request_hash:
            request_hashes = (*request_hashes, sent.request_hash)[-_REMEMBERED_REQUESTS:]
        return LiveInput(
            closed=sent.closes,
            size_bytes=self.size_bytes + sent.size_bytes,
            writes=self.writes + 1,
            request_hashes=request_hashes,
        )
