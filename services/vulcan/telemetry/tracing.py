"""W3C trace context. Every request and attempt is a span, whether or not spans are exported.

A span's ids go into the events and log lines that it causes, so one is made even where nothing collects it. That is
why this does not use OpenTelemetry's SDK, whose spans cost about six times the CPU and which takes time and memory to
load. `otel` hands finished spans to that SDK where they are to be exported.
"""

import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal

from vulcan_events.envelope import Trace

SpanKind = Literal["server", "consumer"]

_TRACEPARENT = re.compile(
    r"""
    (?!ff) (?P<version>[0-9a-f]{2})
    - (?!0{32}) (?P<trace_id>[0-9a-f]{32})
    - (?!0{16}) (?P<parent_id>[0-9a-f]{16})
    - (?P<flags>[0-9a-f]{2})
    (?P<later_fields>-.*)?
    """,
    re.VERBOSE,
)
_TRACESTATE = re.compile(r"[\x20-\x7e]{0,512}")
_VERSION = "00"
_SAMPLED_FLAG = 0x01
_TRACE_ID_BYTES = 16
_SPAN_ID_BYTES = 8


@dataclass(slots=True)
class Span:
    name: str
    kind: SpanKind
    trace_id: str
    span_id: str
    parent_id: str = ""
    sampled: bool = True
    # This is the `tracestate` header, which is passed on as it came.
    state: str = ""
    started_ns: int = field(default_factory=time.time_ns)
    attributes: dict[str, str | int] = field(default_factory=dict)
    failed: bool = False

    def context(self) -> Trace:
        """Return the trace context for whatever this span causes."""
        flags = "01" if self.sampled else "00"
        return Trace(f"{_VERSION}-{self.trace_id}-{self.span_id}-{flags}", self.state)


current: ContextVar[Span | None] = ContextVar("span", default=None)
# Each is called with every sampled span when it ends.
exporters: list[Callable[[Span], None]] = []


@contextmanager
def span(name: str, kind: SpanKind, parent: Trace | None) -> Iterator[Span]:
    """Yield a new span, and make it the current one. If `parent` is absent or malformed, it starts a new trace."""
    started = Span(name, kind, trace_id=_new_id(_TRACE_ID_BYTES), span_id=_new_id(_SPAN_ID_BYTES))
    if parent:
        _join_trace(started, parent)
    token = current.set(started)
    try:
        yield started
    finally:
        current.reset(token)
        if started.sampled:
            for export in exporters:
                export(started)


def _join_trace(child: Span, parent: Trace) -> None:
    """Put the span into its parent's trace, unless the parent's context is malformed."""
    parts = _TRACEPARENT.fullmatch(parent.traceparent)
    if not parts:
        return
    # Only a later version may add fields. It is then read as far as this version goes.
    if parts["later_fields"] and parts["version"] == _VERSION:
        return
    child.trace_id = parts["trace_id"]
    child.parent_id = parts["parent_id"]
    child.sampled = bool(int(parts["flags"], 16) & _SAMPLED_FLAG)
    if _TRACESTATE.fullmatch(parent.tracestate):
        child.state = parent.tracestate


def _new_id(size_bytes: int) -> str:
    return random.randbytes(size_bytes).hex()
