"""Sandboxes on the jail, and what idle sandboxes and idle subscribers take."""

import socket
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.jail import PYTHON, bare_python, proportional_mb
from benchmarks.measure import ANSWER, caller, command, compare, cpu_seconds
from tests.support.nats import Nats
from tests.support.server import Server
from tests.support.services import Services

IDLE_SANDBOXES, SUBSCRIBERS = 100, 1000


def latency(directory):
    def create():
        return "/sandboxes/" + call("POST", "/sandboxes")["sandbox_id"]

    def create_and(line):
        def run():
            started = time.perf_counter()
            printed = call("POST", f"{(path := create())}/exec", command=line, wait=True)["stdout"]
            elapsed = time.perf_counter() - started
            call("DELETE", path)
            return printed, elapsed

        return run

    def bare_shell_and_round_trip():
        call("GET", "/healthz")
        return shell() + ANSWER

    with Server(directory, max_live_sandboxes=IDLE_SANDBOXES + 1) as server:
        call, shell = caller(server), command(["sh", "-c", "true"])
        for name, line in (("echo", "echo 42"), ("python3", f"python3 -I -c '{PYTHON}'")):
            compare(f"A sandbox and `{name}` / cold bwrap python3", create_and(line), bare_python(), rounds=6, target=2)
        path = create()
        compare(
            "An exec / `sh -c true` and a GET /healthz",
            lambda: call("POST", f"{path}/exec", command="true", wait=True)["stdout"] + ANSWER,
            bare_shell_and_round_trip,
            runs=100,
            target=3,
        )
        time.sleep(1)
        before = proportional_mb(server)
        for _ in range(IDLE_SANDBOXES):
            assert call("POST", f"{create()}/exec", command="echo 42", wait=True)["stdout"] == ANSWER
        time.sleep(1)
        print(f"{IDLE_SANDBOXES} idle sandboxes: {(proportional_mb(server) - before) / IDLE_SANDBOXES:.1f} MB each")


def subscribers(directory):
    with (
        Nats(Path(directory)) as nats,
        Server(directory, nats_url=f"nats://127.0.0.1:{nats.port}") as server,
        ExitStack() as stack,
    ):
        time.sleep(2)
        before, consumers, readers = proportional_mb(server), nats.ask("/jsz")["consumers"], []
        for _ in range(SUBSCRIBERS):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 60))
            connection.sendall(b"GET /events HTTP/1.1\r\nX-Tenant-ID: acme\r\n\r\n")
            readers.append(stack.enter_context(connection.makefile("rb")))
            assert b"200" in readers[-1].readline()
        cpu_s = cpu_seconds(server.process)
        time.sleep(20)
        cpu_s = cpu_seconds(server.process) - cpu_s
        added = f"{proportional_mb(server) - before:.0f} MB, {nats.ask('/jsz')['consumers'] - consumers} consumers"
        started = time.perf_counter()
        Services(server, "acme").deploy("a")
        assert all(any(b"service_deployed" in line for line in each) for each in readers)
        told_s = time.perf_counter() - started
        print(f"{SUBSCRIBERS} idle subscribers: {added}, {cpu_s / 20:.1%} of a core; all told in {told_s:.2f} s")
