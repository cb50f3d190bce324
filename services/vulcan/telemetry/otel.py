"""Exporting spans over OTLP. It needs the `otel` extra, and reads OpenTelemetry's own variables."""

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
    name = os.environ.get("OTEL_SERVICE_NAME") or "vulcan"
    resource = Resource.create({"service.name": name, "vulcan.roles": sorted(roles)})
    scope = InstrumentationScope("vulcan", metadata.version("vulcan-engine"))
    processor = BatchSpanProcessor(OTLPSpanExporter())

    def export(span: tracing.Span) -> None:
        def context(span_id: str, *, remote: bool) -> SpanContext:
            return SpanContext(int(span.trace_id, 16), int(span_id, 16), remote, TraceFlags(TraceFlags.SAMPLED))

        ended = ReadableSpan(
            span.name,
            context(span.span_id, remote=False),
            context(span.parent_id, remote=True) if span.parent_id else None,
            resource,
            span.attributes,
            kind=SpanKind[span.kind.upper()],
            status=Status(StatusCode.ERROR if span.failed else StatusCode.UNSET),
            start_time=span.started_ns,
            end_time=time.time_ns(),
            instrumentation_scope=scope,
        )
        processor.on_end(ended)

    tracing.exporters.append(export)
    try:
        yield
    finally:
        tracing.exporters.remove(export)
        processor.shutdown()  # type: ignore[no-untyped-call]
