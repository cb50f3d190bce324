"""Using a sandbox with a plain HTTP client."""

import json
from contextlib import contextmanager
from urllib.parse import quote

import httpx
from websockets.sync.client import connect

from tests.support.waiting import until

RAW = {"Accept": "application/octet-stream"}


def connect_as(client, path, **options):
    """A WebSocket with the credentials of an HTTP client."""
    request = client.build_request("GET", path)
    request = next(client.auth.sync_auth_flow(request)) if client.auth else request
    headers = {name: request.headers[name] for name in ("authorization", "x-tenant-id") if name in request.headers}
    url = str(request.url).replace("http", "ws", 1)
    tls = client.tls if url.startswith("wss") else None
    return connect(url, additional_headers=headers, ssl=tls, proxy=None, max_size=None, open_timeout=60, **options)


def following(client, method, path, **options):
    """httpx would drop the credential on its way to another port."""
    answer = client.request(method, path, **options)
    for _ in range(5):
        if answer.status_code == 307:
            again = {"headers": answer.request.headers, "content": answer.request.content}
            del again["headers"]["host"]
            answer = client.send(httpx.Request(method, answer.headers["location"], **again), auth=None)
    return answer


class Box:
    def __init__(self, client, made):
        self.client, self.made, self.id = client, made, made["sandbox_id"]
        self.path = f"/sandboxes/{self.id}"

    @classmethod
    def create(cls, client, **fields):
        made = following(client, "POST", "/sandboxes", json=fields)
        assert made.status_code == 201, made.text
        return cls(client, made.json())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.call("DELETE")

    def call(self, method, path="", **options):
        return following(self.client, method, self.path + path, **options)

    def ok(self, method, path="", **options):
        answer = self.call(method, path, **options)
        assert answer.is_success, answer.text
        return answer.json()

    def file(self, method, path, route="", query="", **options):
        return self.call(method, f"/files{route}?path={quote(path)}&{query}", **options)

    def put(self, path, content):
        written = self.file("PUT", path, content=content)
        assert written.status_code == 200, written.text

    def read(self, path):
        answer = self.file("GET", path, headers=RAW)
        assert answer.status_code == 200, answer.text
        return answer.content

    def start(self, command, **fields):
        return self.ok("POST", "/exec", json={"command": command, **fields})["exec_id"]

    def run(self, command, **fields):
        return self.ok("POST", "/exec", json={"command": command, "wait": True, **fields})

    def prints(self, command, **fields):
        ran = self.run(command, **fields)
        assert (ran["exit_code"], ran["stderr"]) == (0, ""), ran
        return ran["stdout"]

    def until_listening(self, port):
        until(lambda: self.call("GET", f"/proxy/{port}/").status_code != 502, 60, f"a server on port {port}")

    @contextmanager
    def terminal(self, query=""):
        with connect_as(self.client, f"{self.path}/exec/ws?{query}") as socket:
            yield Terminal(socket)


class Terminal:
    def __init__(self, socket):
        self.socket, self._unread = socket, b""

    def tell(self, kind, **fields):
        self.socket.send(json.dumps({"type": kind, **fields}))

    def expect(self, text):
        while text.encode() not in self._unread:
            try:
                self._unread += self.socket.recv(60)
            except TimeoutError:
                raise AssertionError(f"{text!r} did not come after {self._unread!r}") from None
        self._unread = self._unread.partition(text.encode())[2]

    def message(self):
        while isinstance(received := self.socket.recv(60), bytes):
            self._unread += received
        return json.loads(received)
