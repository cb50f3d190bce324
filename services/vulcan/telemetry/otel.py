"""Exports spans over OTLP. It needs the `otel` extra, and reads OpenTelemetry's own variables."""

import os
import time
from collections.abc import Iterator, Set
from contextlib import contextmanager
from importlib import metadata

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
from opentelemetry.trace import SpanContext, SpanKind, Status, StatusCode, TraceFlags

from vulcan.telemetry import tracing


@contextmanager
def exporting(roles: Set[str]) -> Iterator[None]:
    """Export every sampled span that ends within this context. On leaving it, send those that are still queued."""
    name = os.environ.get("OTEL_SERVICE_NAME") or "vulcan"
    resource = Resource.create({"service.name": name, "vulcan.roles": sorted(roles)})
    scope = InstrumentationScope("vulcan", metadata.version("vulcan-engine"))
    processor = BatchSpanProcessor(OTLPSpanExporter())

    def export(span: tracing.Span) -> None:
        processor.on_end(_as_readable(span, resource, scope))

    tracing.exporters.append(export)
    try:
        yield
    finally:
        tracing.exporters.remove(export)
        processor.shutdown()  # type: ignore[no-untyped-call]


def _as_readable(span: tracing.Span, resource: Resource, scope: InstrumentationScope) -> ReadableSpan:
    """Return a span that has just ended, in the SDK's form."""
    parent = _context(span.trace_id, span.parent_id, is_remote=True) if span.parent_id else None
    return ReadableSpan(
        name=span.name,
        context=_context(span.trace_id, span.span_id, is_remote=False),
        parent=parent,
        resource=resource,
        attributes=span.attributes,
        kind=SpanKind[span.kind.upper()],
        status=Status(StatusCode.ERROR if span.failed else StatusCode.UNSET),
        start_time=span.started_ns,
        end_time=time.time_ns(),
        instrumentation_scope=scope,
    )


def _context(trace_id: str, span_id: str, *, is_remote: bool) -> SpanContext:
    return SpanContext(int(trace_id, 16), int(span_id, 16), is_remote, TraceFlags(TraceFlags.SAMPLED))
