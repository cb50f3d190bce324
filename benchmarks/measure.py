"""Measuring Vulcan and a peer in turns, on the same work, with every output checked."""

import asyncio
import http.client
import json
import re
import statistics
import subprocess
import time
from typing import NamedTuple

import psutil
import uvloop

ANSWER = "42\n"
_LENGTH = re.compile(rb"content-length: (\d+)")


class Figure(NamedTuple):
    title: str
    ratio: float
    # Where there is one. A rate's is a least, and a time's a most.
    target: float | None
    is_rate: bool


FIGURES = []


def report(title, ours, theirs, unit, target=None):
    """Each side has a figure for each round."""
    ratios = sorted(a / b for a, b in zip(ours, theirs, strict=True))
    figure = Figure(title, statistics.median(ratios), target, unit.endswith("/s"))
    met = target and (figure.ratio >= target if figure.is_rate else figure.ratio <= target)
    verdict = f"; target {target}: {'met' if met else 'MISSED'}" if target else ""
    sides = " against ".join(f"{statistics.median(each):,.1f}" for each in (ours, theirs))
    print(
        f"{title}: {sides} {unit}, ratio {figure.ratio:.3g} ({ratios[0]:.3g} to {ratios[-1]:.3g}){verdict}", flush=True
    )
    FIGURES.append(figure)


def caller(server):
    """Calls on a kept connection, from a client that costs little."""
    connection = http.client.HTTPConnection("127.0.0.1", server.port)

    def call(method, path, **body):
        connection.request(method, path, json.dumps(body).encode() if body else None)
        answer = connection.getresponse()
        content = answer.read()
        assert answer.status < 300, content
        return json.loads(content or "{}")

    return call


def over_http(server, runtime, code, **fields):
    """`code` may be a function that makes new code each time."""
    call = caller(server)
    return lambda: call(
        "POST", "/v1/workloads/run", runtime=runtime, code=code() if callable(code) else code, **fields
    )["stdout"]


def command(argv, **options):
    return lambda: subprocess.run(argv, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def milliseconds(call, pause_s=0):
    """A call returns what was printed, or that and its own measure of the time in seconds."""
    time.sleep(pause_s)
    started = time.perf_counter()
    printed = call()
    elapsed = time.perf_counter() - started
    if isinstance(printed, tuple):
        printed, elapsed = printed
    assert printed == ANSWER, printed
    return elapsed * 1000


def compare(title, ours, peer, *, rounds=10, runs=30, peer_runs=None, pause_s=0.0, target=None):
    """Reports the medians, and returns our times by round."""
    ours(), peer()
    mine, theirs = [], []
    for _ in range(rounds):
        mine.append([milliseconds(ours, pause_s) for _ in range(runs)])
        # Let the server's pool settle, so that its work is not counted against the peer.
        time.sleep(0.3 + pause_s)
        theirs.append([milliseconds(peer) for _ in range(peer_runs or runs)])
    report(title, *(list(map(statistics.median, side)) for side in (mine, theirs)), "ms", target)
    return mine


def cpu_seconds(process):
    return sum(process.cpu_times()[:2])


def machine_cpu_seconds():
    times = psutil.cpu_times()
    return times.user + times.system + times.softirq


def with_cpu(server, measure_rate):
    """The rate, and the milliseconds of CPU for each run: of the server, of its NATS, and of the rest."""

    def read():
        return time.perf_counter(), cpu_seconds(server.process), cpu_seconds(nats), machine_cpu_seconds()

    nats = server.child("nats-server")
    before, rate = read(), measure_rate()
    elapsed_s, own, of_nats, whole = (b - a for a, b in zip(before, read(), strict=True))
    return rate, [each * 1000 / (rate * elapsed_s) for each in (own, of_nats, whole - own - of_nats)]


def report_cpu(rounds):
    own, nats, rest = map(statistics.median, zip(*rounds, strict=True))
    print(f"    CPU for each run: server {own:.1f} ms, NATS {nats:.1f} ms, the rest {rest:.1f} ms")


def request(line, body="", **headers):
    head = "".join(
        f"{name}: {value}\r\n" for name, value in (headers | {"Host": "localhost", "Content-Length": len(body)}).items()
    )
    return f"{line} HTTP/1.1\r\n{head}\r\n{body}".encode()


def per_second(server, sent, connections, seconds, expected=b""):
    """Answers a second, each of which must hold `expected`."""

    async def connection(deadline):
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        count = 0
        while time.perf_counter() < deadline:
            writer.write(sent)
            head = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(_LENGTH.search(head)[1]))
            assert head.startswith(b"HTTP/1.1 20"), body
            assert expected in body, body
            count += 1
        writer.close()
        return count

    async def run():
        started = time.perf_counter()
        counts = await asyncio.gather(*(connection(started + seconds) for _ in range(connections)))
        return sum(counts) / (time.perf_counter() - started)

    return uvloop.run(run())
