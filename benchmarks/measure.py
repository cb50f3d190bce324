"""Timing Vulcan and a peer in turns, on the same work, with every output checked."""

import http.client
import json
import statistics
import subprocess
import time

ANSWER = "42\n"


def over_http(server, runtime, code, **fields):
    """A call that runs a workload on a kept connection. `code` may be a function that makes new code each time."""
    connection = http.client.HTTPConnection("127.0.0.1", server.port)

    def run():
        body = json.dumps({"runtime": runtime, "code": code() if callable(code) else code, **fields}).encode()
        connection.request("POST", "/v1/workloads/run", body)
        return json.load(connection.getresponse())["stdout"]

    return run


def command(argv, **options):
    return lambda: subprocess.run(argv, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def milliseconds(call, pause_s):
    """A call returns what was printed, or that and its own measure of the time in seconds."""
    time.sleep(pause_s)
    started = time.perf_counter()
    printed = call()
    elapsed = time.perf_counter() - started
    if isinstance(printed, tuple):
        printed, elapsed = printed
    assert printed == ANSWER, printed
    return elapsed * 1000


def compare(title, ours, peer, *, rounds=10, runs=30, peer_runs=None, pause_s=0.0):
    """Prints both medians, their ratio, and the lowest and highest ratio of a round."""
    ours(), peer()
    mine, theirs = [], []
    for _ in range(rounds):
        mine.append([milliseconds(ours, pause_s) for _ in range(runs)])
        # Let the server's pool settle, so that its work is not counted against the peer.
        time.sleep(0.3 + pause_s)
        theirs.append([milliseconds(peer, 0) for _ in range(peer_runs or runs)])
    ratios = [statistics.median(a) / statistics.median(b) for a, b in zip(mine, theirs, strict=True)]
    a, b = (statistics.median([each for round_ in side for each in round_]) for side in (mine, theirs))
    print(f"{title}: {a:.1f} ms against {b:.1f} ms, ratio {a / b:.2g} ({min(ratios):.2g} to {max(ratios):.2g})")
    print(f"    our mean: {statistics.mean(each for round_ in mine for each in round_):.1f} ms")
