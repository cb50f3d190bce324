"""Against engines that are durable and have no sandbox: DBOS and Temporal."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import peers
from benchmarks.measure import caller, report, report_cpu, with_cpu
from tests.support.postgres import Postgres
from tests.support.server import Server

EMPTY = {"runtime": "wasm", "code": '(module (func (export "_start")))'}
ROUNDS, ROUND_S, CHAIN = 3, 10, 200
_BATCH, _CLIENTS = 100, 3


def run_empty(server, more, labels=None):
    """Batches, from a few clients, while `more` of the count so far holds. Returns workloads a second."""
    done = []

    def client(_):
        call = caller(server)
        while more(len(done)):
            answer = call("POST", "/v1/workloads/batch?wait=60", workloads=[EMPTY | {"labels": labels}] * _BATCH)
            for each in answer["workloads"]:
                assert each["status"] == "completed", each
            done.extend([True] * _BATCH)

    started = time.perf_counter()
    with ThreadPoolExecutor(_CLIENTS) as pool:
        list(pool.map(client, range(_CLIENTS)))
    return len(done) / (time.perf_counter() - started)


def throughput(directory):
    def our_round():
        deadline = time.perf_counter() + ROUND_S
        return run_empty(server, lambda _: time.perf_counter() < deadline)

    with (
        Postgres(Path(directory, "postgres")) as postgres,
        Server(directory, database_url=postgres.new_database()) as server,
    ):
        url = postgres.new_database()
        dbos, temporal = peers.best("dbos", url, [(1, 4), (2, 1), (2, 4)]), None
        ours, of_dbos, of_temporal = [], [], []
        for _ in range(ROUNDS):
            ours.append(with_cpu(server, our_round))
            of_dbos.append(peers.figure("dbos", url, amount=ROUND_S, **dbos))
            # It is busy even when idle, so it runs only in its own turn.
            with peers.temporal_server(directory) as address:
                temporal = temporal or peers.best("temporal", address, [(1, 8), (1, 32)])
                of_temporal.append(peers.figure("temporal", address, amount=ROUND_S, **temporal))
    rates, spent = zip(*ours, strict=True)
    report("Empty wasm on Postgres / DBOS", rates, of_dbos, "runs/s", target=1.25)
    report("Empty wasm on Postgres / Temporal", rates, of_temporal, "runs/s", target=15)
    report_cpu(spent)


def chain(directory):
    def per_job_ms(program):
        jobs = [{"name": f"{n}", "depends_on": [f"{n - 1}"] * bool(n), **program} for n in range(CHAIN)]
        call, started = caller(server), time.perf_counter()
        made = call("POST", "/v1/workflows", name="chain", jobs=jobs)
        assert call("GET", f"/v1/workflows/{made['id']}?wait=100&limit=1")["by_status"] == {"completed": CHAIN}
        return (time.perf_counter() - started) * 1000 / CHAIN

    rounds = []
    with Server(directory) as server:
        for _ in range(ROUNDS):
            ours = per_job_ms(EMPTY), per_job_ms({"command": "true"})
            with peers.temporal_server(directory) as address:
                rounds.append((*ours, peers.figure("temporal_chain", address, amount=CHAIN)))
    wasm, bash, temporal = zip(*rounds, strict=True)
    report("A chain's wasm job / Temporal's activity", wasm, temporal, "ms", target=0.3)
    report("A chain's Bash job / Temporal's activity", bash, temporal, "ms", target=0.3)
