"""The inputs of the sizing model: what each role spends on a workload, and how many events one stream takes."""

import asyncio
import itertools
import os
import time
from collections import deque
from contextlib import ExitStack
from pathlib import Path

import uvloop
from msgspec.structs import replace
from ulid import ULID

from benchmarks.jail import hello_worlds_per_second
from benchmarks.measure import cpu_seconds, report
from tests.support.facts import ORIGIN, after, submitted
from tests.support.nats import Nats
from tests.support.nodes import node
from tests.support.postgres import Postgres
from tests.support.server import Server, free_port
from vulcan.scheduler.board import Board, Entry
from vulcan_events.log import open_log
from vulcan_events.workload import Completed, Result, Started

_ROLES = ("api", "scheduler", "projector", "executor")
_RUN_S, _APPEND_S, _ROUNDS = 20, 2, 5
_SLOTS, _PLACEMENTS = 10, 1000


def _roles(directory, nats_url, database_url):
    def start(role):
        (place := Path(directory, role)).mkdir()
        settings = {"nats_url": nats_url, "database_url": database_url, "listen_addr": f"127.0.0.1:{free_port()}"}
        return stack.enter_context(Server(place, roles=[role], **settings))

    def cpu_s():
        return [cpu_seconds(each.process) for each in servers]

    with ExitStack() as stack:
        servers = list(map(start, _ROLES))
        hello_worlds_per_second(servers[0], 1, 2)
        before, count = cpu_s(), _RUN_S * hello_worlds_per_second(servers[0], 8, _RUN_S)
        for role, earlier, later in zip(_ROLES, before, cpu_s(), strict=True):
            print(f"CPU of the {role} for each run: {(later - earlier) * 1000 / count:.1f} ms")


async def _appends_per_second(url, at_once):
    async def writer():
        count = 0
        while time.perf_counter() < started + _APPEND_S:
            await log.workloads.create("acme", str(ULID()), ORIGIN, submitted())
            count += 1
        return count

    async with open_log(url) as log:
        started = time.perf_counter()
        return sum(await asyncio.gather(*(writer() for _ in range(at_once)))) / (time.perf_counter() - started)


def _syncs_per_second(path):
    count, deadline = 0, time.perf_counter() + _APPEND_S
    with path.open("wb", buffering=0) as file:
        while time.perf_counter() < deadline:
            file.write(bytes(512))
            os.fsync(file.fileno())
            count += 1
    return count / _APPEND_S


def _placement_ms(executors):
    """Choosing a node for the next workload when one ends, with every slot taken and a queue behind them."""

    def queue():
        number = next(numbers)
        board.place(Entry(replace(pending, id=str(number)), number, number))

    nodes = [node("jail", name=f"n{number}", slots=_SLOTS) for number in range(executors)]
    board, numbers, pending = Board(), itertools.count(1), after(submitted(isolation="jail"))
    for _ in range(2 * executors * _SLOTS):
        queue()
    running, started = deque(board.offers(nodes, 0)), time.perf_counter()
    for _ in range(_PLACEMENTS):
        ending = running.popleft()
        ending.work = after(Started(1, ending.node_id), Completed(1, Result()), state=ending.work)
        board.place(ending)
        queue()
        [offered] = board.offers(nodes, 0)
        running.append(offered)
    return (time.perf_counter() - started) * 1000 / _PLACEMENTS


def measure(directory):
    rounds = [(_placement_ms(100) * 1000, _placement_ms(1) * 1000) for _ in range(_ROUNDS)]
    report("A placement among 100 executors / with one", *zip(*rounds, strict=True), "µs")
    with Nats(Path(directory)) as nats, Postgres(Path(directory, "postgres")) as postgres:
        url = f"nats://127.0.0.1:{nats.port}"
        _roles(directory, url, postgres.new_database())
        rounds = [
            (uvloop.run(_appends_per_second(url, 64)), _syncs_per_second(Path(directory, "bare")))
            for _ in range(_ROUNDS)
        ]
    report("Appends to one stream, 64 at once / a bare write and fsync", *zip(*rounds, strict=True), "events/s")
