import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.server import Server
from tests.support.waiting import until
from vulcan.telemetry import metrics

TRACE, PARENT = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"


@pytest.fixture
def collector():
    spans = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = ExportTraceServiceRequest.FromString(self.rfile.read(int(self.headers["content-length"])))
            spans.extend(span for each in request.resource_spans for scope in each.scope_spans for span in scope.spans)
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=(0.05,)).start()
        yield f"http://127.0.0.1:{listening.server_port}", spans
        listening.shutdown()


def test_a_trace_runs_from_the_request_through_the_events_to_the_executor(directory, collector):
    url, spans = collector
    with Server(directory, variables={"OTEL_EXPORTER_OTLP_ENDPOINT": url, "NO_PROXY": "127.0.0.1"}) as server:
        ran = server.run("bash", "", headers={"traceparent": f"00-{TRACE}-{PARENT}-01", "tracestate": "a=b"})
        server.run("bash", "", headers={"traceparent": f"00-{'1' * 32}-{PARENT}-00"})
        traces = [each["trace"] for each in server.get(f"/v1/workloads/{ran['id']}/events")["events"]]
    exported = {span.name: span for span in spans if span.trace_id.hex() == TRACE}
    request, attempt = exported["POST /v1/workloads/run"], exported["run bash"]
    assert (request.parent_span_id.hex(), attempt.parent_span_id) == (PARENT, request.span_id)
    ids = [span.span_id.hex() for span in (request, attempt, attempt)]
    assert traces == [{"traceparent": f"00-{TRACE}-{each}-01", "tracestate": "a=b"} for each in ids]
    logged = {entry["msg"]: entry["span_id"] for entry in server.log() if entry.get("trace_id") == TRACE}
    assert logged == {"request": ids[0], "attempt": ids[1]}
    assert "1" * 32 not in {span.trace_id.hex() for span in spans}


@pytest.mark.parametrize("parent", ["", "nonsense", f"00-{'0' * 32}-{PARENT}-01", f"00-{TRACE}-{PARENT}-01-more"])
def test_without_a_usable_parent_a_request_starts_a_trace(server, parent):
    [event] = server.get(f"/v1/workloads/{server.hold(headers={'traceparent': parent})}/events")["events"]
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


def test_no_label_has_many_values_and_the_manual_lists_every_metric(server):
    ran = server.run("bash", "", labels={"team": "telltale"}, headers={"X-Tenant-ID": "telltale"})
    server.http.request("PURGE", "/telltale")
    text = server.http.get("/metrics").text
    ours = [family for family in text_string_to_metric_families(text) if family.name.startswith("vulcan_")]
    assert {label for family in ours for each in family.samples for label in each.labels} <= {
        "le",
        *metrics.LOW_CARDINALITY,
    }
    assert not [each for each in ("telltale", "PURGE", ran["id"], ran["node_id"]) if each in text]
    manual = (Path(__file__).parents[3] / "docs/telemetry.md").read_text()
    listed = {name.removesuffix("_total") for name in re.findall(r"^\| `(vulcan_\w+)`", manual, re.MULTILINE)}
    own = text_string_to_metric_families(server.http.get("/metrics/sandboxes").text)
    assert listed - {family.name for family in own} == {
        family.name for family in ours if not family.name.endswith("_created")
    }


@pytest.mark.parametrize("label", ["sandbox_id", "exec_id", "client_id", "tenant", "workload_id"])
def test_a_metric_with_a_high_cardinality_label_cannot_be_made(label):
    with pytest.raises(ValueError, match=label):
        metrics.counter("vulcan_refused", "", "status", label)
