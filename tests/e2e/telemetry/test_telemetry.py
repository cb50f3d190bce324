import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.server import Server
from tests.support.waiting import until
from vulcan.telemetry import metrics

TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"
UNSAMPLED_TRACE = "1" * 32
PARENT = "00f067aa0ba902b7"
MANUAL = Path(__file__).parents[3] / "docs/telemetry.md"


@contextmanager
def collector():
    """Yield the URL of an OTLP collector, and the list in which it gathers spans."""
    spans = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = ExportTraceServiceRequest.FromString(self.rfile.read(int(self.headers["content-length"])))
            for resource in request.resource_spans:
                for scope in resource.scope_spans:
                    spans.extend(scope.spans)
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, kwargs={"poll_interval": 0.05}).start()
        try:
            yield f"http://127.0.0.1:{listening.server_port}", spans
        finally:
            listening.shutdown()


@pytest.fixture(scope="module")
def traced(scratch):
    """Run one workload in a sampled trace and one in an unsampled trace, and return what they leave behind."""
    with scratch() as directory, collector() as (url, spans):
        with Server(directory, variables={"OTEL_EXPORTER_OTLP_ENDPOINT": url, "NO_PROXY": "127.0.0.1"}) as server:
            ran = server.run("bash", "", headers={"traceparent": f"00-{TRACE}-{PARENT}-01", "tracestate": "a=b"})
            server.run("bash", "", headers={"traceparent": f"00-{UNSAMPLED_TRACE}-{PARENT}-00"})
            events = server.get(f"/v1/workloads/{ran['id']}/events")["events"]
        by_name = {span.name: span for span in spans if span.trace_id.hex() == TRACE}
        return SimpleNamespace(
            spans=spans,
            request=by_name["POST /v1/workloads/run"],
            attempt=by_name["run bash"],
            events=events,
            log=server.log(),
        )


def test_a_trace_runs_from_the_caller_through_the_request_to_the_attempt(traced):
    assert traced.request.parent_span_id.hex() == PARENT
    assert traced.attempt.parent_span_id == traced.request.span_id


def test_each_event_names_the_span_that_caused_it(traced):
    causes = (traced.request, traced.attempt, traced.attempt)
    expected = [{"traceparent": f"00-{TRACE}-{span.span_id.hex()}-01", "tracestate": "a=b"} for span in causes]
    assert [event["trace"] for event in traced.events] == expected


def test_each_log_line_names_its_span(traced):
    logged = {entry["msg"]: entry["span_id"] for entry in traced.log if entry.get("trace_id") == TRACE}
    assert logged == {"request": traced.request.span_id.hex(), "attempt": traced.attempt.span_id.hex()}


def test_a_trace_that_is_not_sampled_is_not_exported(traced):
    assert UNSAMPLED_TRACE not in {span.trace_id.hex() for span in traced.spans}


@pytest.mark.parametrize("parent", ["", "nonsense", f"00-{'0' * 32}-{PARENT}-01", f"00-{TRACE}-{PARENT}-01-more"])
def test_without_a_usable_parent_a_request_starts_a_trace(server, parent):
    held = server.hold(headers={"traceparent": parent})
    [event] = server.get(f"/v1/workloads/{held}/events")["events"]
    assert re.fullmatch(rf"00-(?!{TRACE}|0{{32}})[0-9a-f]{{32}}-[0-9a-f]{{16}}-01", event["trace"]["traceparent"])


def test_metrics_count_waits_runs_and_outcomes(server):
    grown = [
        ("vulcan_queue_wait_seconds_count",),
        ("vulcan_run_duration_seconds_count", "jail", "bash"),
        ("vulcan_attempts_total", "jail", "signal", "bash"),
        ("vulcan_workloads_finished_total", "signal", "failed"),
    ]
    before = server.metrics()
    server.run("bash", "kill -9 $$")
    until(lambda: all(server.metrics().get(name, 0) > before.get(name, 0) for name in grown))
    until(lambda: server.metrics()["vulcan_projection_lag_messages", "events"] == 0)


def vulcans_families(text):
    return [family for family in text_string_to_metric_families(text) if family.name.startswith("vulcan_")]


def test_no_label_has_many_values(server):
    ran = server.run("bash", "", labels={"team": "telltale"}, headers={"X-Tenant-ID": "telltale"})
    server.http.request("PURGE", "/telltale")
    text = server.http.get("/metrics").text
    labels = {label for family in vulcans_families(text) for sample in family.samples for label in sample.labels}
    assert labels <= {"le", *metrics.LOW_CARDINALITY}
    for users_value in ("telltale", "PURGE", ran["id"], ran["node_id"]):
        assert users_value not in text


def test_the_manual_lists_every_metric(server):
    server.run("bash", "")
    families = vulcans_families(server.http.get("/metrics").text)
    served = {family.name for family in families if not family.name.endswith("_created")}
    of_sandboxes = text_string_to_metric_families(server.http.get("/metrics/sandboxes").text)
    in_tables = re.findall(r"^\| `(vulcan_\w+)`", MANUAL.read_text(), re.MULTILINE)
    listed = {name.removesuffix("_total") for name in in_tables}
    assert listed - {family.name for family in of_sandboxes} == served


@pytest.mark.parametrize("label", ["sandbox_id", "exec_id", "client_id", "tenant", "workload_id"])
def test_a_metric_with_a_high_cardinality_label_cannot_be_made(label):
    with pytest.raises(ValueError, match=label):
        metrics.counter("vulcan_refused", "", "status", label)
