"""Load on a real cluster while a seeded nemesis breaks it. `make faults` runs this file."""

import argparse
import itertools
import json
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx

from tests.faults import checker
from tests.faults.cluster import LEASE_S, ROLES, fill, running_cluster
from tests.support.services import Services
from tests.support.waiting import until
from tests.support.workflows import TORC

FAULTS = [
    *itertools.product(("kill", "pause"), (*ROLES, "nats", "stream leader")),
    ("stop", "postgres"),
    ("fill", "disk"),
]
_CLIENTS = 6
_SERVICES = 3
_IN_FLIGHT = 6
_PATIENCE_S = 180


class Nemesis:
    """One fault at a time, each healed before the next. The seed fixes their order and lengths."""

    def __init__(self, cluster, seed):
        self._cluster = cluster
        self._random = random.Random(seed)
        self.done = Counter()

    def run(self, count, only=FAULTS):
        rounds = (self._random.sample(only, len(only)) for _ in itertools.count())
        for verb, target in itertools.islice(itertools.chain.from_iterable(rounds), count):
            # About half of the pauses outlast a lease.
            length_s = self._random.uniform(0.5, 2 * LEASE_S if verb == "pause" else 2)
            print(f"fault {self.done.total() + 1}: {verb} {target} for {length_s:.1f} s", flush=True)
            getattr(self, verb)(target, length_s)
            self.done[verb, target] += 1
            until(self._cluster.nats_is_healthy, _PATIENCE_S, "NATS's recovery")
            time.sleep(self._random.uniform(0.5, 2))

    def kill(self, target, length_s):
        victim = self._choose(target)
        victim.stop(signal.SIGKILL) if target in ROLES else victim.kill()
        time.sleep(length_s)
        victim.start()

    def pause(self, target, length_s):
        process = self._choose(target).process
        process.send_signal(signal.SIGSTOP)
        time.sleep(length_s)
        process.send_signal(signal.SIGCONT)

    def stop(self, _, length_s):
        self._cluster.postgres.stop()
        time.sleep(length_s)
        self._cluster.postgres.start()

    def fill(self, _, length_s):
        ballast = self._cluster.small_disk / "ballast"
        fill(ballast)
        time.sleep(length_s)
        ballast.unlink()
        # A NATS server that could not write stays down until its supervisor restarts it.
        self._cluster.nats[0].kill()
        self._cluster.nats[0].start()

    def _choose(self, target):
        if target == "stream leader":
            return self._cluster.stream_leader()
        if target in ("scheduler", "projector"):
            return self._cluster.leader(target)
        return self._random.choice(self._cluster.nats if target == "nats" else self._cluster.roles[target])


class Load:
    def __init__(self, cluster, seed):
        self._urls = [server.url for server in cluster.roles["api"]]
        self._seed = seed
        self._numbers = itertools.count()
        self._http = httpx.Client(trust_env=False, timeout=20)
        self.evidence = checker.Evidence()
        self.enough = threading.Event()

    def client(self, number):
        chance, waiting = random.Random(f"{self._seed} {number}"), []
        while not self.enough.is_set():
            token = f"t{next(self._numbers)}"
            code = checker.program(token, chance.choice([0] * 12 + [0.3]))
            body = {"runtime": "bash", "code": code, "labels": {"token": token}}
            ids = set()
            for _ in range(2 if chance.random() < 0.1 else 1):
                side = chance.randrange(2)
                side, response = self._insist(
                    side, "POST", "/v1/workloads/async", json=body, headers={"Idempotency-Key": token}
                )
                ids.add(workload_id := response.json()["id"])
            self.evidence.acknowledged[token] = ids
            if (
                read := self._try(1 - side, "GET", f"/v1/workloads/{workload_id}")
            ) is not None and read.status_code == 404:
                self.evidence.stale_reads.append(workload_id)
            waiting.append(workload_id)
            if len(waiting) >= _IN_FLIGHT:
                self._try(side, "GET", f"/v1/workloads/{waiting.pop(0)}?wait=2")

    def run_graphs(self):
        while not self.enough.is_set():
            side, made = self._insist(len(self.evidence.graphs) % 2, "POST", "/v1/workflows", json=checker.GRAPH)
            path, deadline = f"/v1/workflows/{made.json()['id']}", time.monotonic() + _PATIENCE_S
            while (state := self._insist(1 - side, "GET", f"{path}?wait=2")[1].json())["running"]:
                assert time.monotonic() < deadline, state
            results = self._insist(side, "GET", f"{TORC}/results?all_runs=true&workflow_id={state['id']}")[1].json()
            last = (
                self._insist(side, "GET", f"{path}/files?name=bottom")[1].text if "bottom" in state["files"] else state
            )
            self.evidence.graphs[state["id"]] = (state["status"], results["total_count"], last)

    def collect(self, workload_id):
        self.evidence.workloads[workload_id] = self._insist(0, "GET", f"/v1/workloads/{workload_id}")[1].json()
        self.evidence.lines[workload_id] = self._insist(1, "GET", f"/v1/workloads/{workload_id}/logs/history")[
            1
        ].json()["lines"]

    def _insist(self, side, *request, **options):
        deadline = time.monotonic() + _PATIENCE_S
        while (response := self._try(side, *request, **options)) is None or not response.is_success:
            assert time.monotonic() < deadline, f"no success with {request}: {response and response.text}"
            side = 1 - side
            time.sleep(0.1)
        return side, response

    def _try(self, side, method, path, **options):
        try:
            response = self._http.request(method, f"{self._urls[side]}{path}", **options)
        except httpx.TransportError:
            return None
        if response.status_code not in (200, 201, 202, 404, 503):
            self.evidence.surprises.append(f"{method} {path}: {response.status_code} {response.text}")
        return response


def torment(cluster, seed, workloads, faults, only=FAULTS):
    """Returns the evidence once at least this many workloads have been acknowledged and faults made."""
    load, nemesis = Load(cluster, seed), Nemesis(cluster, seed)
    evidence, services = load.evidence, {f"s{number}": str(7500 + number) for number in range(_SERVICES)}
    for name, mark in services.items():
        Services(cluster.api, "kept").deploy(name, f"exec sleep {mark}000")
    with ThreadPoolExecutor(_CLIENTS + 1) as pool:
        clients = [pool.submit(load.client, number) for number in range(_CLIENTS)] + [pool.submit(load.run_graphs)]
        try:
            nemesis.run(faults, only)
            while len(evidence.acknowledged) < workloads and not any(each.done() for each in clients):
                print(f"{len(evidence.acknowledged)} acknowledged", flush=True)
                nemesis.run(1, only)
        finally:
            load.enough.set()
        for each in clients:
            each.result()

        def is_idle():
            response = cluster.api.http.get("/v1/stats")
            return response.is_success and not {"pending", "running"} & set(response.json()["by_status"])

        until(is_idle, _PATIENCE_S, "the end of all workloads")
        list(pool.map(load.collect, set().union(*evidence.acknowledged.values())))
    for name, mark in services.items():
        Services(cluster.api, "kept").until(name, _PATIENCE_S, status="running")
        with suppress(AssertionError):
            until(lambda mark=mark: len(cluster.sleeping(f"{mark}000")) == 1, 3 * LEASE_S)
        evidence.instances[name] = len(cluster.sleeping(f"{mark}000"))
    Services(cluster.api, "kept").delete_all()
    evidence.events = [json.loads(line) for line in cluster.api.operate("events").splitlines()]
    evidence.audit = cluster.api.command("audit", "verify").stdout
    return evidence, nemesis.done


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("seed", 1), ("workloads", 10_000), ("faults", 50)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options, started = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory(prefix="vt-") as directory, running_cluster(Path(directory)) as cluster:
        evidence, faults = torment(cluster, options.seed, options.workloads, options.faults)
    found = checker.violations(evidence)
    lost = sum(event["type"] == "workload.lost" for event in evidence.events)
    print(*found[:50], dict(faults), evidence.audit, sep="\n")
    print(f"{len(evidence.acknowledged)} workloads, {len(evidence.graphs)} graphs, {faults.total()} faults, ", end="")
    print(f"{lost} attempts run again, {len(found)} violations, {time.monotonic() - started:.0f} s")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
