"""Sends each route its largest legal input and ten times that, and watches what the other tenants would notice.

`python -m benchmarks.large_inputs NAME...` runs only the cases whose names start with one of the names.
"""

import argparse
import http.client
import multiprocessing
import re
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from benchmarks import large_jobs, large_requests, large_workflows
from tests.support.server import Server

CASES = [*large_requests.CASES, *large_workflows.CASES, *large_jobs.CASES]
TARGET_S, TARGET_MB = 0.25, 200
_IDLE_S = 0.5
# Work that a request leaves to the projector, the scheduler or the executor counts too.
_AFTERMATH_S = 0.5
_BETWEEN_PROBES_S = 0.005


class Watched(NamedTuple):
    slowest_s: float
    growth_mb: float


def _memory_mb(pid, field):
    kibibytes = re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]
    return int(kibibytes) * 1024 / 1e6


def _probe(port, pipe):
    """Ask for /healthz until the pipe says to stop, and then send it the slowest answer's time."""
    slowest_s = 0
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=300)) as connection:
        connection.connect()
        pipe.send("ready")
        while not pipe.poll(_BETWEEN_PROBES_S):
            started = time.perf_counter()
            connection.request("GET", "/healthz")
            assert connection.getresponse().read() == b'{"status":"ok"}'
            slowest_s = max(slowest_s, time.perf_counter() - started)
    pipe.send(slowest_s)


def _watch(server, load, then_s):
    """Return the load's result and what it did to the server. The probe is a process, so the load cannot delay it."""
    pid, processes = server.process.pid, multiprocessing.get_context("fork")
    ours, theirs = processes.Pipe()
    probe = processes.Process(target=_probe, args=(server.port, theirs))
    probe.start()
    theirs.close()
    ours.recv()
    # This makes the kernel count the peak of resident memory from now.
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    before_mb = _memory_mb(pid, "VmRSS")
    try:
        result = load()
        time.sleep(then_s)
    finally:
        ours.send("stop")
        probe.join()
    return result, Watched(ours.recv(), _memory_mb(pid, "VmHWM") - before_mb)


def _timed(load):
    started = time.perf_counter()
    return load(), time.perf_counter() - started


def _described(statuses):
    if not isinstance(statuses, list):
        return str(statuses)
    return ", ".join(f"{count} of {status}" for status, count in sorted(Counter(statuses).items()))


def _run(case, scale, directory):
    """Print one line about the case, and return whether it met both targets."""
    with tempfile.TemporaryDirectory(dir=directory) as own, Server(own, **case.settings) as server:
        server.get("/readyz")
        load = case.prepare(server, scale)
        _, idle = _watch(server, lambda: None, _IDLE_S)
        (statuses, elapsed_s), loaded = _watch(server, lambda: _timed(load), _AFTERMATH_S)
    met = loaded.slowest_s < TARGET_S and loaded.growth_mb < TARGET_MB
    print(
        f"{case.name} x{scale}: {_described(statuses)} in {elapsed_s:.2f} s; "
        f"slowest /healthz {loaded.slowest_s:.3f} s ({loaded.slowest_s / idle.slowest_s:.1f} times the idle one); "
        f"grew by {loaded.growth_mb:.0f} MB: {'met' if met else 'MISSED'}",
        flush=True,
    )
    return met


def measure(directory, cases=CASES):
    print(f"Large inputs. Targets: /healthz under {TARGET_S} s, and growth under {TARGET_MB} MB.")
    verdicts = [_run(case, scale, directory) for case in cases for scale in case.scales]
    print(f"{sum(verdicts)} of {len(verdicts)} met both targets.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(case.name for case in CASES))
    names = tuple(parser.parse_args().names)
    for name in names:
        if not any(case.name.startswith(name) for case in CASES):
            parser.error(f"no case's name starts with {name}; valid: {', '.join(case.name for case in CASES)}")
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        measure(directory, [case for case in CASES if case.name.startswith(names or "")])


if __name__ == "__main__":
    main()
