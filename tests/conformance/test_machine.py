"""The machine interface itself, beneath any workload."""

import asyncio
import errno
import os
import signal

import pytest

from tests.support import system
from tests.support.server import Server
from vulcan.executor.backends.registry import open_registry
from vulcan.executor.node.host import open_host
from vulcan.guest import wire
from vulcan.machine import Command, GuestError, MachineLost, MachineSpec
from vulcan.server.settings import Settings

SPEC = MachineSpec(cpus=1, mem_mb=128, processes=32, disk_mb=32)
OUTPUT_BYTES = 1000
UPPER_CASE_SERVER = """
import socket, time
server = socket.create_server(('127.0.0.1', 8125))
print('up')
connection, _ = server.accept()
connection.sendall(connection.makefile('rb').read().upper())
connection.close()
time.sleep(60)
"""


@pytest.fixture(scope="module")
async def registry(scratch, prepared_cache):
    with scratch() as path:
        Server(path).adopt(prepared_cache, "cache")
        async with open_host(Settings(cache_dir=str(path / "cache")), path) as host, open_registry(host) as opened:
            yield opened


@pytest.fixture(params=["jail", "gvisor", "microvm"])
async def machine(request, registry):
    system.require(request.param)
    started = await registry.backends[request.param].start(SPEC)
    yield started
    await started.destroy()


async def execute(machine, *argv):
    """Run a command, and return its status and all that it printed."""
    pieces = []
    ended = await machine.exec(Command(argv=argv), lambda _, data: pieces.append(data), OUTPUT_BYTES, asyncio.Event())
    return ended.status, b"".join(pieces)


async def test_files_move_both_ways_and_last_between_commands(machine):
    data = os.urandom(3_000_000)
    await machine.write_file("/workspace/in/data", data)
    assert await execute(machine, "mv", "in/data", "out/moved") == (0, b"")
    assert await execute(machine, "ls", "out") == (0, b"moved\n")
    assert await machine.list_files("/workspace", 10) == [("out/moved", len(data))]
    assert await machine.read_file("/workspace/out/moved", len(data)) == data


async def test_a_failed_operation_names_its_cause_and_leaves_the_machine_usable(machine):
    await machine.write_file("/tmp/small", b"12345")
    failures = {
        errno.ENOENT: machine.read_file("/tmp/none", 9),
        errno.EFBIG: machine.read_file("/tmp/small", 4),
        errno.EINVAL: machine.read_file("/dev/zero", 9),
        errno.ENOSPC: machine.write_file("/tmp/large", bytes(33 << 20)),
        errno.ECONNREFUSED: machine.connect(8125).result(dict),
    }
    for number, operation in failures.items():
        with pytest.raises(GuestError) as failure:
            await operation
        assert failure.value.errno == number
    status, _ = await execute(machine, "no-such-tool")
    assert status == 127


async def test_a_port_inside_can_be_reached(machine):
    up = asyncio.Event()
    stop = asyncio.Event()
    command = Command(argv=("python3", "-c", UPPER_CASE_SERVER))
    serving = asyncio.create_task(machine.exec(command, lambda *_: up.set(), OUTPUT_BYTES, stop))
    await up.wait()
    with machine.connect(8125) as connection:
        await connection.write(b"hello" * 300_000)
        connection.signal(wire.EOF)
        assert b"".join([piece async for _, piece in connection.pieces()]) == b"HELLO" * 300_000
    stop.set()
    assert (await serving).status == -signal.SIGKILL


async def test_a_destroyed_machine_refuses_at_once(machine):
    await machine.destroy()
    with pytest.raises(MachineLost):
        await execute(machine, "true")
