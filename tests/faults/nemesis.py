"""Puts load on a real cluster while a seeded nemesis breaks it. `make faults` runs this file."""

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

# Each fault is the name of a method of Nemesis, and its target.
FAULTS = [
    *itertools.product(("kill", "pause"), (*ROLES, "nats", "stream leader")),
    ("stop", "postgres"),
    ("fill", "disk"),
]
_CLIENTS = 6
_SERVICES = 3
# A client that has submitted this many workloads waits a little for the oldest before it goes on.
_IN_FLIGHT = 6
# One workload in 13 pauses halfway, so that faults also hit running work.
_PAUSES_S = [0] * 12 + [0.3]
# This share of the submissions is sent twice with the same idempotency key.
_REPEATED = 0.1
_PROMISED_STATUSES = (200, 201, 202, 404, 503)
_SERVICE_TENANT = "kept"
_MAX_VIOLATIONS_SHOWN = 50
_PATIENCE_S = 180


class Nemesis:
    """The maker of faults: one at a time, each healed before the next. The seed fixes their order and lengths."""

    def __init__(self, cluster, seed):
        self._cluster = cluster
        self._random = random.Random(seed)
        self.done = Counter()

    def run(self, count, only=FAULTS):
        """Make `count` faults. Each of `only` comes once, in a random order, before any comes again."""
        rounds = (self._random.sample(only, len(only)) for _ in itertools.count())
        for verb, target in itertools.islice(itertools.chain.from_iterable(rounds), count):
            # About half of the pauses outlast a lease.
            longest_s = 2 * LEASE_S if verb == "pause" else 2
            length_s = self._random.uniform(0.5, longest_s)
            print(f"fault {self.done.total() + 1}: {verb} {target} for {length_s:.1f} s", flush=True)
            getattr(self, verb)(target, length_s)
            self.done[verb, target] += 1
            until(self._cluster.nats_is_healthy, _PATIENCE_S, "NATS's recovery")
            time.sleep(self._random.uniform(0.5, 2))

    def kill(self, target, length_s):
        victim = self._choose(target)
        if target in ROLES:
            victim.stop(signal.SIGKILL)
        else:
            victim.kill()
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
        if target == "nats":
            return self._random.choice(self._cluster.nats)
        return self._random.choice(self._cluster.roles[target])


class Load:
    """Clients that use the cluster until `enough` is set, and note what they see as evidence.

    A `side` is 0 or 1, and says which of the two API nodes a request goes to.
    """

    def __init__(self, cluster, seed):
        self._urls = [server.url for server in cluster.roles["api"]]
        self._seed = seed
        self._numbers = itertools.count()
        self._http = httpx.Client(trust_env=False, timeout=20)
        self.evidence = checker.Evidence()
        self.enough = threading.Event()

    def run_workloads(self, client_number):
        """Keep submitting workloads, and look for each at once on the other API node."""
        chance = random.Random(f"{self._seed} {client_number}")
        in_flight = []
        while not self.enough.is_set():
            side, workload_id = self._submit(chance)
            read = self._try(_other(side), "GET", f"/v1/workloads/{workload_id}")
            if read is not None and read.status_code == 404:
                self.evidence.stale_reads.append(workload_id)
            in_flight.append(workload_id)
            if len(in_flight) >= _IN_FLIGHT:
                self._try(side, "GET", f"/v1/workloads/{in_flight.pop(0)}?wait=2")

    def run_graphs(self):
        """Keep running the checker's workflow, one run at a time."""
        while not self.enough.is_set():
            side, made = self._insist(len(self.evidence.graphs) % 2, "POST", "/v1/workflows", json=checker.GRAPH)
            path = f"/v1/workflows/{made.json()['id']}"
            state = self._wait_for_workflow(_other(side), path)
            results = self._get(side, f"{TORC}/results?all_runs=true&workflow_id={state['id']}").json()
            # Without a last file, the whole state goes into the report of the violation.
            last_file = state
            if "bottom" in state["files"]:
                last_file = self._get(side, f"{path}/files?name=bottom").text
            self.evidence.graphs[state["id"]] = (state["status"], results["total_count"], last_file)

    def collect(self, workload_id):
        """Add a finished workload and its lines of output to the evidence."""
        path = f"/v1/workloads/{workload_id}"
        self.evidence.workloads[workload_id] = self._get(0, path).json()
        self.evidence.lines[workload_id] = self._get(1, f"{path}/logs/history").json()["lines"]

    def _submit(self, chance):
        """Submit one workload, perhaps twice. Return the side that acknowledged it last, and the id that it gave."""
        token = f"t{next(self._numbers)}"
        code = checker.program(token, chance.choice(_PAUSES_S))
        body = {"runtime": "bash", "code": code, "labels": {"token": token}}
        times = 2 if chance.random() < _REPEATED else 1
        ids = []
        for _ in range(times):
            side, response = self._insist(
                chance.randrange(2), "POST", "/v1/workloads/async", json=body, headers={"Idempotency-Key": token}
            )
            ids.append(response.json()["id"])
        self.evidence.acknowledged[token] = set(ids)
        return side, ids[-1]

    def _wait_for_workflow(self, side, path):
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            state = self._get(side, f"{path}?wait=2").json()
            if not state["running"]:
                return state
            assert time.monotonic() < deadline, state

    def _get(self, side, path):
        _, response = self._insist(side, "GET", path)
        return response

    def _insist(self, side, method, path, **options):
        """Repeat a request on each side in turn until it succeeds. Return the side that answered, and its response."""
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            response = self._try(side, method, path, **options)
            if response is not None and response.is_success:
                return side, response
            assert time.monotonic() < deadline, f"no success with {method} {path}: {response and response.text}"
            side = _other(side)
            time.sleep(0.1)

    def _try(self, side, method, path, **options):
        """Make a request once, and return its response, or None if there was none."""
        try:
            response = self._http.request(method, f"{self._urls[side]}{path}", **options)
        except httpx.TransportError:
            return None
        if response.status_code not in _PROMISED_STATUSES:
            self.evidence.surprises.append(f"{method} {path}: {response.status_code} {response.text}")
        return response


def _other(side):
    return 1 - side


def torment(cluster, seed, workloads, faults, only=FAULTS):
    """Make faults under load, until there have been at least so many faults and acknowledged workloads.

    Return the evidence, and how often each fault was made.
    """
    load = Load(cluster, seed)
    nemesis = Nemesis(cluster, seed)
    evidence = load.evidence
    services = Services(cluster.api, _SERVICE_TENANT)
    # Each service sleeps for a time of its own, by which its processes can be told from the others'.
    sleeps = {f"s{number}": f"{7500 + number}000" for number in range(_SERVICES)}
    for name, seconds in sleeps.items():
        services.deploy(name, f"exec sleep {seconds}")

    with ThreadPoolExecutor(_CLIENTS + 1) as pool:
        clients = [pool.submit(load.run_workloads, number) for number in range(_CLIENTS)]
        clients.append(pool.submit(load.run_graphs))
        try:
            nemesis.run(faults, only)
            while len(evidence.acknowledged) < workloads and not any(client.done() for client in clients):
                print(f"{len(evidence.acknowledged)} acknowledged", flush=True)
                nemesis.run(1, only)
        finally:
            load.enough.set()
        for client in clients:
            client.result()
        until(lambda: _is_idle(cluster), _PATIENCE_S, "the end of all workloads")
        list(pool.map(load.collect, set().union(*evidence.acknowledged.values())))

    # The API node may have been restarted since the services were deployed.
    services = Services(cluster.api, _SERVICE_TENANT)
    for name, seconds in sleeps.items():
        services.until(name, _PATIENCE_S, status="running")
        evidence.instances[name] = _count_instances(cluster, seconds)
    services.delete_all()
    evidence.events = [json.loads(line) for line in cluster.api.operate("events").splitlines()]
    evidence.audit = cluster.api.command("audit", "verify").stdout
    return evidence, nemesis.done


def _is_idle(cluster):
    response = cluster.api.http.get("/v1/stats")
    if not response.is_success:
        return False
    by_status = response.json()["by_status"]
    return "pending" not in by_status and "running" not in by_status


def _count_instances(cluster, seconds):
    """Return how many processes sleep for this time, after a fenced one has had time to end."""
    with suppress(AssertionError):
        until(lambda: len(cluster.sleeping(seconds)) == 1, 3 * LEASE_S)
    return len(cluster.sleeping(seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workloads", type=int, default=10_000)
    parser.add_argument("--faults", type=int, default=50)
    options = parser.parse_args()

    started = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="vt-") as directory, running_cluster(Path(directory)) as cluster:
        evidence, faults = torment(cluster, options.seed, options.workloads, options.faults)
    found = checker.violations(evidence)
    lost = sum(event["type"] == "workload.lost" for event in evidence.events)
    print(*found[:_MAX_VIOLATIONS_SHOWN], dict(faults), evidence.audit, sep="\n")
    print(
        f"{len(evidence.acknowledged)} workloads, {len(evidence.graphs)} graphs, {faults.total()} faults, "
        f"{lost} attempts run again, {len(found)} violations, {time.monotonic() - started:.0f} s"
    )
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
