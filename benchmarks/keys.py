"""What an API key costs, against a server without authentication."""

import asyncio
import re
import statistics
import time
from pathlib import Path

import uvloop

from tests.support.server import Server

CONNECTIONS, ROUNDS, ROUND_S = 16, 16, 1
_LENGTH = re.compile(rb"content-length: (\d+)")


async def per_second(port, request):
    """A client that does little, so that the server is what is measured."""

    async def connection():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        count = 0
        while time.perf_counter() < deadline:
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 20"), head
            await reader.readexactly(int(_LENGTH.search(head)[1]))
            count += 1
        writer.close()
        return count

    started = time.perf_counter()
    deadline = started + ROUND_S
    return sum(await asyncio.gather(*(connection() for _ in range(CONNECTIONS)))) / (time.perf_counter() - started)


def throughput(directory):
    places = [Path(directory, name) for name in ("keyed", "open")]
    for place in places:
        place.mkdir()
    keyed, anonymous = (Server(place, pool_mb=0, requests_per_minute=10**9, max_queued=10**9) for place in places)
    key = keyed.new_key("default")
    body = '{"runtime": "bash"}'
    with keyed, anonymous:
        for title, line, content in (
            ("Reading", "GET /v1/workloads/{}", ""),
            ("Recording", "POST /v1/workloads", body),
        ):
            requests = []
            for server, headers in ((keyed, {"Authorization": f"Bearer {key}"}), (anonymous, {})):
                fields = headers | {"Host": "localhost", "Content-Length": len(content)}
                head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
                text = f"{line.format(server.hold(headers=headers))} HTTP/1.1\r\n{head}\r\n{content}"
                requests.append((server.port, text.encode()))
            # Each goes first in every other round.
            orders = [1, -1] * (ROUNDS // 2)
            rates = [[uvloop.run(per_second(*each)) for each in requests[::order]][::order] for order in orders]
            ratios = sorted(ours / theirs for ours, theirs in rates)
            ours, theirs = map(statistics.median, zip(*rates, strict=True))
            spread = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
            print(f"{title} a workload with a key / without: {ours:.0f} against {theirs:.0f} a second, ratio {spread}")
