"""What a case of the benchmark of large inputs is, and the means to send one."""

import http.client
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field

from tests.support.server import Server

MAX_BODY_BYTES = 16 << 20
LEGAL, TENFOLD = 1, 10

# Does the measured work, and returns the status of its answer, or of each of its answers.
Load = Callable[[], int | list[int]]


@dataclass(frozen=True)
class Case:
    """One load on one route. Each scale of it gets a new server."""

    name: str
    # Is given the server and the scale, and returns the load. What it does before it returns is not measured.
    prepare: Callable[[Server, int], Load]
    # A case whose input cannot be made larger than is legal has only the first.
    scales: tuple[int, ...] = (LEGAL, TENFOLD)
    settings: dict[str, object] = field(default_factory=dict)


def encoded(body):
    """Return a body as bytes. Anything that is not bytes already becomes compact JSON."""
    if body is None or isinstance(body, bytes):
        return body
    return json.dumps(body, separators=(",", ":")).encode()


def sending(server, method, path, body=None, headers=None):
    """Return a load that makes one request, and reads its answer without keeping it."""
    content = encoded(body)

    def send():
        with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=300)) as connection:
            # A server that refuses a request early does not read the rest of it.
            with suppress(BrokenPipeError, ConnectionResetError):
                connection.request(method, path, content, headers or {})
            answer = connection.getresponse()
            while answer.read(1 << 20):
                pass
            return answer.status

    return send


def at_once(loads):
    """Return a load that runs these loads at the same time."""

    def send():
        with ThreadPoolExecutor(len(loads)) as threads:
            return list(threads.map(lambda load: load(), loads))

    return send
