"""Uses the routes that OpenAPI cannot describe, and notes what they answer: proxies, WebSockets and the dashboard."""

import json
from urllib.parse import urlencode

from tests.support.sandboxes import Box, connect_as
from tests.support.services import Services
from tests.support.waiting import until
from tests.support.workers import Worker, entries

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_PORT = 8000
# It tells each request what it saw, and sends a WebSocket one message.
_MIRROR = f"""
import base64, hashlib, http.server

class Mirror(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        seen = " ".join([self.command, self.path, self.headers["Host"], body]).strip()
        if key := self.headers.get("Sec-WebSocket-Key"):
            digest = hashlib.sha1(key.encode() + b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11").digest()
            self.send_response(101)
            self.send_header("Upgrade", "websocket")
            self.send_header("Connection", "Upgrade")
            self.send_header("Sec-WebSocket-Accept", base64.b64encode(digest).decode())
            self.end_headers()
            self.wfile.write(bytes([0x81, len(seen)]) + seen.encode())
            self.rfile.read(1)
            self.close_connection = True
        else:
            self.send_response(200)
            self.send_header("X-Seen", seen)
            self.send_header("Content-Length", "0")
            self.end_headers()

    do_{" = do_".join(_METHODS)} = answer

http.server.ThreadingHTTPServer(("127.0.0.1", {_PORT}), Mirror).serve_forever()
"""


def observe(server):
    server.http.headers["X-Tenant-ID"] = "default"
    Services(server, "default").deploy("mirror", _MIRROR, "python_source", port=_PORT)
    with Box.create(server.http) as box:
        box.ok("POST", "/exec/code", json={"code": _MIRROR, "wait": False, "timeout_ms": 600_000})
        signed = box.ok("GET", f"/ports/{_PORT}/url")["url"].removeprefix(server.url).rstrip("/")
        return {
            **_proxy(server, "/services/{}/proxy", "/services/mirror/proxy"),
            **_proxy(server, "/sandboxes/{}/proxy/{}", f"/sandboxes/{box.id}/proxy/{_PORT}"),
            **_proxy(server, "/sandboxes/{}/proxy/{}/{signature}", signed),
            "WebSocket /sandboxes/{}/exec/ws": _terminal(server, box),
            "WebSocket /api/socket/orchestrator": _worker_socket(server),
            **{f"GET {path}": server.http.get(path).status_code for path in ("/", "/docs", "/ui", "/ui/")},
        }


def _proxy(server, route, prefix):
    until(lambda: server.http.get(f"{prefix}/").status_code != 502, 60, f"an answer from {route}")
    found = {}
    for method in _METHODS:
        answer = server.http.request(method, f"{prefix}/a/b?c=d", content="body")
        found[f"{method} {route}"] = {"status": answer.status_code, "seen": answer.headers.get("x-seen")}
    with connect_as(server.http, f"{prefix}/a/b?c=d") as socket:
        found[f"WebSocket {route}"] = {"seen": socket.recv(60)}
    return found


def _terminal(server, box):
    """Sends each parameter and each kind of message, and waits for its effect before it sends the next."""
    shown = b""

    def wait_for(text):
        nonlocal shown
        while text not in shown:
            shown += socket.recv(60)

    script = "stty -echo; pwd; stty size; read a; read b; stty size; echo $a $b; exec sleep 600"
    query = urlencode({"command": script, "cwd": "/tmp", "rows": 11, "cols": 22})
    with connect_as(server.http, f"/sandboxes/{box.id}/exec/ws?{query}") as socket:
        wait_for(b"11 22\r\n")
        socket.send(json.dumps({"type": "resize", "rows": 33, "cols": 44}))
        socket.send(json.dumps({"type": "stdin", "data": "text\n"}))
        socket.send(b"bytes\n")
        wait_for(b"text bytes\r\n")
        socket.send(json.dumps({"type": "unknown"}))
        error = json.loads(socket.recv(60))
        socket.send(json.dumps({"type": "signal", "signal": "SIGKILL"}))
        ending = json.loads(socket.recv(60))
    return {
        "shown": shown.decode(),
        "error": _with_types(error, "message"),
        "exit": _with_types(ending, "exec_id", "message"),
    }


def _worker_socket(server):
    job_id = server.queue("bash", "true", queue="remote")
    job = {"jobId": job_id, "renewalToken": Worker(server.http).take(job_id)}
    messages = {
        "authenticate": {"token": "", "orchestratorId": "w1"},
        "ping": {"messageId": "named"},
        "logs": job | {"entries": entries(0)},
        "status": job | {"status": "running"},
        "unknown": {},
    }
    found = {}
    with connect_as(server.http, "/api/socket/orchestrator") as socket:
        for kind, payload in messages.items():
            socket.send(json.dumps({"type": kind, "payload": payload}))
            found[kind] = json.loads(socket.recv(60))
    found["unknown"]["payload"] = _with_types(found["unknown"]["payload"], "error")
    return found


def _with_types(message, *names):
    """Of the fields whose values may differ, only the type is noted."""
    return message | {name: type(message[name]).__name__ for name in names if name in message}
