"""W3C trace context. Every request and attempt is a span, whether or not spans are exported."""

import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal

from vulcan_events.envelope import Trace

# A later version may add fields, and is read as far as this one goes.
_TRACEPARENT = re.compile(r"(?!ff)([0-9a-f]{2})-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-.*)?")
_TRACESTATE = re.compile(r"[\x20-\x7e]{0,512}")


@dataclass(slots=True)
class Span:
    name: str
    kind: Literal["server", "consumer"]
    trace_id: str
    span_id: str
    parent_id: str = ""
    sampled: bool = True
    state: str = ""
    started_ns: int = field(default_factory=time.time_ns)
    attributes: dict[str, str | int] = field(default_factory=dict)
    failed: bool = False

    def context(self) -> Trace:
        """For whatever this span causes."""
        return Trace(f"00-{self.trace_id}-{self.span_id}-0{self.sampled:d}", self.state)


current: ContextVar[Span | None] = ContextVar("span", default=None)
exporters: list[Callable[[Span], None]] = []


@contextmanager
def span(name: str, kind: Literal["server", "consumer"], parent: Trace | None) -> Iterator[Span]:
    """A child of `parent`, or where that is absent or malformed the start of a new trace."""
    made = Span(name, kind, _new_id(16), _new_id(8))
    parts = parent and _TRACEPARENT.fullmatch(parent.traceparent)
    if parent and parts and not (parts[1] == "00" and parts[5]):
        made.trace_id, made.parent_id, made.sampled = parts[2], parts[3], bool(int(parts[4], 16) & 1)
        made.state = parent.tracestate if _TRACESTATE.fullmatch(parent.tracestate) else ""
    token = current.set(made)
    try:
        yield made
    finally:
        current.reset(token)
        for export in exporters if made.sampled else ():
            export(made)


def _new_id(size_bytes: int) -> str:
    return random.randbytes(size_bytes).hex()
