"""Large inputs for the routes of workloads, sandboxes and services, and for the public routes."""

import base64
import socket
import time
from contextlib import ExitStack, suppress

from websockets.frames import Frame, Opcode

from benchmarks.large_case import LEGAL, MAX_BODY_BYTES, Case, at_once, encoded, sending
from tests.support.sandboxes import Box
from tests.support.services import IDLES, Services

# What is left of the largest body for one field.
ROOM = MAX_BODY_BYTES - 1000
OUTPUT_BYTES = 8 << 20
NULS = f"head -c {OUTPUT_BYTES} /dev/zero; head -c {OUTPUT_BYTES} /dev/zero >&2"
EMPTY_LINES = f"yes '' | head -c {OUTPUT_BYTES}"
TENANT = {"X-Tenant-ID": "default"}
AS_JSON = TENANT | {"Content-Type": "application/json"}
HOLD, BATCH = "/v1/workloads", "/v1/workloads/batch"
# Workloads that wait until then are recorded, and not run.
LATER = {"runtime": "bash", "not_before": "2100-01-01T00:00:00Z"}
SERVICE = {"service_id": "large", "format": "bash_source", "code": IDLES}
HANDSHAKE = (
    b"GET /api/socket/orchestrator HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: %s\r\n\r\n" % base64.b64encode(bytes(16))
)


def status_on(connection):
    return int(connection.recv(len("HTTP/1.1 200")).split()[1])


def names(count):
    return {f"v{number:x}": "" for number in range(count)}


def deep_files(count):
    return {f"{number}/" + "d/" * 500 + "f": "" for number in range(count)}


def posting(name, path, body_at, method="POST"):
    """Return a case that sends the body which `body_at` makes for a scale."""
    return Case(name, lambda server, scale: sending(server, method, path, body_at(scale), TENANT))


def holding(name, fields_at):
    return posting(f"workload-{name}", HOLD, lambda scale: {"runtime": "bash", **fields_at(scale)})


def batching(name, count, fields):
    return posting(f"batch-{name}", BATCH, lambda scale: {"workloads": [LATER | fields] * count * scale})


def reading(name, code, path, readers=10):
    """Return a case in which several clients read about one finished workload."""

    def prepare(server, _):
        workload_id = server.queue("bash", code)
        server.streamed(f"/v1/workloads/{workload_id}/output")
        return at_once([sending(server, "GET", f"/v1/workloads/{workload_id}{path}")] * readers)

    return Case(name, prepare, (LEGAL,))


def getting(name, path, clients):
    return Case(name, lambda server, scale: at_once([sending(server, "GET", path)] * clients * scale))


def in_sandbox(name, method, path, body_at=lambda _: None, headers=AS_JSON, setup="true", clients=1):
    def prepare(server, scale):
        box = Box.create(server.http)
        exec_id = box.start(setup)
        sending(server, "GET", f"{box.path}/exec/{exec_id}?wait=120")()
        load = sending(server, method, box.path + path.format(exec_id=exec_id), body_at(scale), headers)
        return at_once([load] * clients)

    return Case(f"sandbox-{name}", prepare, (LEGAL,) if method == "GET" else Case.scales)


def many_requests(server, scale):
    body = encoded({"runtime": "bash", "code": "#" * ROOM})
    return at_once([sending(server, "POST", HOLD, body, {"X-Tenant-ID": f"t{n % 5}"}) for n in range(10 * scale)])


def waiting_runs(server, scale):
    body = encoded(LATER | {"code": "#" * ROOM})
    return at_once([sending(server, "POST", "/v1/workloads/run?wait=5", body)] * 3 * scale)


def large_program(method, path):
    def prepare(server, _):
        workload_id = server.hold("bash", "#" * ROOM, not_before=LATER["not_before"])
        return at_once([sending(server, method, f"/v1/workloads/{workload_id}{path}")] * 10)

    return prepare


def unread(path):
    """Return the preparation of a load whose clients ask for a large answer and never read it."""

    def prepare(server, scale):
        workload_id = server.queue("bash", NULS)
        server.streamed(f"/v1/workloads/{workload_id}/output")
        request = f"GET /v1/workloads/{workload_id}{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()

        def load():
            with ExitStack() as stack:
                clients = [stack.enter_context(socket.socket()) for _ in range(200 * scale)]
                for client in clients:
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
                    client.connect(("127.0.0.1", server.port))
                    client.sendall(request)
                time.sleep(8)
                return [status_on(client) for client in clients]

        return load

    return prepare


def labelled_list(server, scale):
    labels = {f"key{number}": "v" * 256 for number in range(32)}
    for _ in range(scale):
        assert sending(server, "POST", BATCH, {"workloads": [LATER | {"labels": labels}] * 1000})() == 202
    server.get("/v1/stats")
    query = "&".join(f"label=key{number}={'v' * 256}" for number in range(8))
    return at_once([sending(server, "GET", f"/v1/workloads?limit=100&offset={1000 * scale - 100}&{query}")] * 10)


def service_output(path):
    def prepare(server, _):
        services = Services(server, "default")
        services.deploy("loud", "head -c 500000 /dev/zero; yes '' | head -c 500000")
        services.until("loud", 120, status="stopped")
        return at_once([sending(server, "GET", path, headers=TENANT)] * 10)

    return prepare


def long_queries(server, scale):
    loads = [sending(server, "GET", f"/v1/workloads?n={n}" + "&a=" * 21_000 * scale) for n in range(200)]
    return lambda: [load() for load in loads]


def pipelined(server, scale):
    def load():
        with socket.create_connection(("127.0.0.1", server.port)) as client:
            with suppress(ConnectionError):
                client.sendall(b"GET /healthz HTTP/1.1\r\n\r\n" * 10_000 * scale)
            return status_on(client)

    return load


def websockets(sent_at, clients):
    """Return the preparation of a load that sends these frames before it has authenticated."""

    def prepare(server, scale):
        sent = sent_at(scale)

        def load():
            with socket.create_connection(("127.0.0.1", server.port)) as client:
                client.sendall(HANDSHAKE)
                status = status_on(client)
                with suppress(ConnectionError):
                    client.sendall(sent)
                    while client.recv(4096):
                        pass
            return status

        return at_once([load] * clients)

    return prepare


def unfinished_message(scale):
    return Frame(Opcode.TEXT, b" " * ROOM * scale).serialize(mask=True)[:-1]


def small_frames(scale):
    return Frame(Opcode.PONG, b"").serialize(mask=True) * 50_000 * scale


def base64_file(scale):
    return {"encoding": "base64", "content": "A A A A " * (ROOM // 8) * scale}


def http_job(scale):
    call = {"url": "http://127.0.0.1/", "headers": names(ROOM // 13 * scale)}
    return {"runtime": "http", "queue": "remote", "http": call}


def registration(scale):
    return {"base_url": "http://" + "a" * ROOM * scale}


def vm_event(scale):
    return {"event": "ready", "local_vm_id": "vm", "unknown": [[]] * (ROOM // 3) * scale}


CASES = [
    holding("code", lambda scale: {"code": "#" * ROOM * scale}),
    holding("wide-text", lambda scale: {"code": "#" * ROOM * scale + "\N{VOLCANO}"}),
    holding(
        "binary-file", lambda scale: {"files": {"a": {"base64": base64.b64encode(bytes(12_000_000 * scale)).decode()}}}
    ),
    holding("deep-paths", lambda scale: {"files": deep_files(1000 * scale)}),
    holding("many-files", lambda scale: {"files": names(ROOM // 13 * scale)}),
    holding("args", lambda scale: {"args": ["ab"] * (ROOM // 5) * scale}),
    holding("env", lambda scale: {"env": names(ROOM // 13 * scale)}),
    holding("labels", lambda scale: {"labels": names(ROOM // 13 * scale)}),
    holding("input", lambda scale: {"input": [[]] * (ROOM // 3) * scale}),
    holding("unknown-field", lambda scale: {"x" * ROOM * scale: 1}),
    holding("image", lambda scale: {"runtime": "oci", "image": "a/" * (ROOM // 2) * scale}),
    holding("runtime", lambda scale: {"runtime": "x" * ROOM * scale}),
    holding("surrogate", lambda scale: {"code": "\n" * (ROOM // 2) * scale + "\ud800"}),
    posting(
        "workload-utf16",
        HOLD,
        lambda scale: f'{{"runtime":"bash","code":"{"語" * (ROOM // 2) * scale}"}}'.encode("utf-16"),
    ),
    posting("workload-http-headers", HOLD, http_job),
    posting(
        "workload-run-input",
        "/v1/workloads/run",
        lambda scale: {"runtime": "bash", "code": "wc -c", "input": "x" * ROOM * scale},
    ),
    Case("workload-many-requests", many_requests),
    Case("workload-waiting-runs", waiting_runs),
    Case("workload-program", large_program("GET", "/program"), (LEGAL,)),
    Case("workload-rerun", large_program("POST", "/rerun"), (LEGAL,)),
    Case("workload-list", labelled_list),
    Case("workload-long-queries", long_queries),
    batching("three-deep", 3, {"files": deep_files(1000)}),
    batching("deep-paths", 1000, {"files": deep_files(16)}),
    batching("many-files", 1000, {"files": names(1000)}),
    batching("code", 1000, {"code": "#" * 16_000}),
    batching("args", 1000, {"args": ["ab"] * 3300}),
    posting("batch-too-many", BATCH, lambda scale: {"workloads": [{"runtime": "sh"}] * (ROOM // 17) * scale}),
    Case(
        "output-run",
        lambda server, _: sending(server, "POST", "/v1/workloads/run", {"runtime": "bash", "code": NULS}),
        (LEGAL,),
    ),
    reading("output-get", NULS, ""),
    reading("output-chunks", NULS, "/output"),
    reading("output-one-line", NULS, "/logs?from=0"),
    reading("output-one-line-history", NULS, "/logs/history"),
    reading("output-empty-lines", EMPTY_LINES, "/logs?from=0", readers=1),
    reading("output-last-lines", EMPTY_LINES, f"/logs/history?from={OUTPUT_BYTES - 10}&limit=5"),
    reading("output-artifact", "head -c 60000000 /dev/zero > out/large", "/artifacts/large"),
    reading("output-artifact-list", "cd out; touch $(seq -f %0200g 1000)", "/artifacts"),
    reading("output-events", "cd out; touch $(seq -f %0200g 1000)", "/events"),
    Case("unread-workloads", unread("")),
    Case("unread-lines", unread("/logs?from=0")),
    Case("unread-chunks", unread("/output")),
    posting("sandbox-create", "/sandboxes", lambda scale: {"image": "x" * ROOM * scale}),
    in_sandbox("command", "POST", "/exec", lambda scale: {"command": "#" * ROOM * scale, "wait": True}),
    in_sandbox("code", "POST", "/exec/code", lambda scale: {"code": "#" * ROOM * scale}),
    in_sandbox("env", "POST", "/exec", lambda scale: {"command": "true", "env": names(ROOM // 13 * scale)}),
    in_sandbox("exec-output", "GET", "/exec/{exec_id}", setup=NULS, clients=10),
    in_sandbox("exec-frames", "GET", "/exec/{exec_id}/frames", setup=NULS, clients=100),
    in_sandbox("write-base64", "PUT", "/files?path=/workspace/a", base64_file),
    in_sandbox("write-bytes", "PUT", "/files?path=/workspace/a", lambda scale: bytes(ROOM * scale), TENANT),
    in_sandbox("read-json", "GET", "/files?path=/workspace/a", setup=f"head -c {ROOM} /dev/zero > a", clients=10),
    in_sandbox(
        "list", "GET", "/files/list?path=/workspace&limit=10000", setup="seq -f %0250g 10000 | xargs touch", clients=10
    ),
    posting("service-code", "/services", lambda scale: SERVICE | {"files": {"data": "x" * ROOM * scale}}),
    posting("service-deep-paths", "/services", lambda scale: SERVICE | {"files": deep_files(1000 * scale)}),
    Case("service-logs", service_output("/services/loud/logs?follow=false"), (LEGAL,)),
    posting("worker-registration", "/internal/workers/w/registration", registration, "PUT"),
    posting("worker-vm-event", "/internal/workers/w/vm-events", vm_event),
    Case("public-pipelining", pipelined),
    Case("public-large-messages", websockets(unfinished_message, clients=50)),
    Case("public-small-frames", websockets(small_frames, clients=1)),
    getting("public-openapi", "/openapi.json", 10),
    getting("public-metrics", "/metrics", 10),
]
