"""What an API key costs, against a server without authentication."""

from pathlib import Path

from benchmarks.measure import per_second, report, request
from tests.support.server import Server

CONNECTIONS, ROUNDS, ROUND_S = 16, 16, 1


def throughput(directory):
    places = [Path(directory, name) for name in ("keyed", "open")]
    for place in places:
        place.mkdir()
    keyed, anonymous = (Server(place, pool_mb=0, requests_per_minute=10**9, max_queued=10**9) for place in places)
    sides = ((keyed, {"Authorization": f"Bearer {keyed.new_key('default')}"}), (anonymous, {}))
    with keyed, anonymous:
        for title, line, body in (
            ("Reading", "GET /v1/workloads/{}", ""),
            ("Recording", "POST /v1/workloads", '{"runtime": "bash"}'),
        ):
            sent = [
                (server, request(line.format(server.hold(headers=headers)), body, **headers))
                for server, headers in sides
            ]
            # Each goes first in every other round.
            orders = [1, -1] * (ROUNDS // 2)
            rates = [[per_second(*each, CONNECTIONS, ROUND_S) for each in sent[::order]][::order] for order in orders]
            report(f"{title} with a key / without", *zip(*rates, strict=True), "requests/s", target=0.9)
