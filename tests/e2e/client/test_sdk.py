import asyncio
import inspect
import itertools
import os
import socket
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager, suppress

import httpx
import pytest
import wasmtime

import vulcan
from tests.support.credentials import token
from tests.support.server import Server, free_port
from vulcan import ApiError, AsyncClient, Client, NotFound, Unreachable, VulcanError


@pytest.fixture
def client(server):
    with Client(server.url, tenant=f"t{uuid.uuid4().hex}") as made:
        yield made


def test_it_finds_its_server_and_key_in_the_environment(guarded, monkeypatch):
    monkeypatch.setenv("VULCAN_URL", guarded.url)
    monkeypatch.setenv("VULCAN_CA", str(guarded.directory / "ca.pem"))
    with pytest.raises(ApiError, match="Set VULCAN_API_KEY") as refused:
        Client().stats()
    assert (refused.value.status, len(refused.value.request_id)) == (401, 26)
    monkeypatch.setenv("VULCAN_API_KEY", guarded.new_key("sdk"))
    assert Client().run("print(6*7)", runtime="python").stdout == "42\n"
    assert [Client(api_key=lambda: token("sdk")).stats().total for _ in range(2)] == [1, 1]


def test_a_workload_from_start_to_end(client, server):
    code = "cat - a b; echo $1 $A $S >&2; cp b 'out/ü ?#.bin'; exit 3"
    options = {"input": "in ", "files": {"a": "text ", "b": b"\xff"}, "args": ["x"], "env": {"A": "y"}}
    done = client.run(code, "bash", secrets={"S": "hidden"}, labels={"k": "v"}, mem_mb=64, **options)
    assert (done.ok, done.exit_code, done.output, done.stderr, done.mem_limit) == (
        False,
        3,
        b"in text \xff",
        "x y ***\n",
        64,
    )
    assert [client.artifact(done.id, each.path) for each in client.artifacts(done.id)] == [b"\xff"]
    assert b"".join(data for stream, data in client.output(done.id) if stream == "stdout") == done.output
    assert [each.type for each in client.history(done.id)][-1] == "workload.failed"
    assert client.wait(client.rerun(done.id).id).output == done.output
    assert (len(client.workloads(labels={"k": "v"})), client.stats().by_status) == (2, {"failed": 2})
    assert client.run(bytes(wasmtime.wat2wasm('(module (func (export "_start")))')), "wasm").ok
    shown = server.get("/openapi.json")["components"]["schemas"]["Workload"]["properties"]
    assert (set(shown), client.nodes()[0]["status"]) == (set(done.__struct_fields__), "ready")


def test_logs_come_live_and_a_kill_can_be_repeated(client):
    queued = client.submit("echo one; sleep 60", "bash")
    lines = client.logs(queued.id)
    assert next(lines) == "one"
    with pytest.raises(TimeoutError):
        client.wait(queued.id, timeout_s=0.05)
    assert ([client.kill(queued.id).status for _ in range(2)], list(lines)) == (["killed"] * 2, [])


def test_batches_keep_their_order_and_lists_go_past_a_page(client):
    done = client.batch({"runtime": "bash", "code": f"echo {n}"} for n in range(105))
    assert [each.stdout for each in done] == [f"{n}\n" for n in range(105)]
    assert {each.id for each in client.workloads(limit=None)} == {each.id for each in done}


def test_errors_carry_the_servers_message(client):
    for kind, message, call in [
        (ApiError, "unknown runtime", lambda: client.run("", "cobol")),
        (ApiError, "unknown field `colour`", lambda: client.run("", colour="red")),
        (ApiError, "failed: Line 1: SyntaxError", lambda: client.services.deploy("s", "def (")),
        (NotFound, "workload not found", lambda: client.get("nothing")),
        (NotFound, "not found", lambda: client.get("../stats")),
        (NotFound, "Workflow 999999 not found", lambda: client.workflows.delete(999999)),
        (VulcanError, "not an id", lambda: client.get("")),
        (VulcanError, "not a usable URL", lambda: Client("ftp://x")),
        (Unreachable, "cannot reach Vulcan at", lambda: Client(f"127.0.0.1:{free_port()}").stats()),
    ]:
        with pytest.raises(kind, match=message):
            call()


def test_a_sandboxs_files_commands_and_ports(client, directory):
    (directory / "big").write_bytes(content := os.urandom(3 << 20))
    with client.sandbox(ttl_s=60) as box:
        box.write("d/a & b.txt", "žluť")
        box.write("empty", b"")
        box.upload(directory / "big")
        box.download("big", directory / "back")
        with pytest.raises(NotFound):
            box.download("nothing", directory / "back")
        assert (box.read("d/a & b.txt").decode(), (directory / "back").read_bytes()) == ("žluť", content)
        box.mkdir("/tmp/x/y")
        box.remove("big")
        assert (box.stat("big"), box.stat("/tmp/x/y").type, box.stat("empty").size) == (None, "directory", 0)
        assert "/workspace/d/a & b.txt" in [each.path for each in box.files(recursive=True)]
        assert (box.exec("echo $A; pwd", cwd="d", env={"A": "1"}).stdout, box.run("print(1)").ok) == (
            "1\n/workspace/d\n",
            True,
        )
        assert box.exec("sleep 9", timeout_s=0.1).reason == "timeout"
        started = box.start("exec python3 -u -m http.server 8000")
        assert b"Serving" in next(box.output(started.exec_id)).data
        assert httpx.get(box.port_url(8000) + "empty").status_code == 200
        box.extend(120)
        assert [each.expires_at for each in client.sandboxes()] == [client.sandbox(box.id).info.expires_at]
    box.destroy()
    assert (client.sandboxes(), len(list(directory.iterdir()))) == ([], 2)


def test_services_and_workflows(server, client):
    with Client(server.url) as anonymous:
        assert anonymous.services.list(status="terminating") == []
    client.services.deploy("s", "echo first; exec sleep 60", "bash")
    assert next(client.services.logs("s")) == "first"
    assert client.services.deploy("s", "print('second')", replace=True).version == 2
    assert next(each for each in client.services.events("s") if each.event_type == "service_stopped").service_id == "s"
    assert list(client.services.logs("s", follow=False)) == ["first", "second"]
    client.services.delete("s", force=True)

    job = {"name": "a", "command": "cp in result", "input_files": ["in"], "output_files": ["result"]}
    flow = client.workflows.run(
        {"name": "w", "jobs": [job], "files": [{"name": "in", "content": b"\xff"}, {"name": "result"}]}
    )
    assert (flow.ok, client.workflows.file(flow.id, "result"), client.workflows.list()[0].id) == (
        True,
        b"\xff",
        flow.id,
    )
    many = {"name": "w", "jobs": [{"name": "{n}", "command": "true", "parameters": {"n": "1:1200"}}]}
    assert (
        len({each.name for each in client.workflows.cancel(client.workflows.submit(many, run=False).id).jobs}) == 1200
    )


async def test_the_async_client_does_the_same(server):
    async with AsyncClient(server.url, tenant="async") as client:
        both = await asyncio.gather(client.run("print(1)"), client.run("console.log(2)", "node"))
        assert [line for each in both async for line in client.logs(each.id)] == ["1", "2"]
        async with client.sandbox() as box:
            await box.write("a", "text")
            assert (await (await client.sandbox(box.id)).exec("cat a")).stdout == "text"
        with pytest.raises(NotFound):
            await box.read("a")
    assert {name for name in dir(Client) if name[0] != "_"} == {name for name in dir(AsyncClient) if name[0] != "_"}
    assert "timeout_s" in inspect.signature(client.wait).parameters
    assert Client(server.url).run("print(3)").stdout == "3\n"


@contextmanager
def breaking(server, cuts):
    """A proxy that drops each of the first connections after so many bytes of the answer."""

    def carry(source, target, room):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data[:room])
                if (room := room - len(data)) <= 0:
                    break
        for each in (source, target):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def accept():
        with suppress(OSError):
            for room in itertools.chain(cuts, itertools.repeat(1 << 40)):
                near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", server.port))
                for ends in ((near, far, 1 << 40), (far, near, room)):
                    threading.Thread(target=carry, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


def test_lost_answers_never_run_anything_twice_and_streams_resume(server):
    with breaking(server, [0, 600]) as url, Client(url, tenant="broken") as client:
        done = client.run("seq 3000", "bash")
        assert client.stats().total == 1
    with breaking(server, [5001, 777, 9000]) as url, Client(url, tenant="broken") as client:
        assert list(client.logs(done.id)) == [str(n) for n in range(1, 3001)]
    with breaking(server, [900]) as url, Client(url, tenant="broken") as client:
        assert [each.type[9:] for each in itertools.islice(client.events(start=0), 3)] == [
            "submitted",
            "started",
            "completed",
        ]
    with breaking(server, [0]) as url, Client(url, tenant="broken") as client:
        with pytest.raises(Unreachable):
            client.workflows.submit({"name": "w", "jobs": [{"name": "a", "command": "true"}]}, run=False)
        assert len(client.workflows.list()) == 1


def test_the_credential_follows_a_brokers_redirect(directory, scratch):
    broker = Server(directory, roles=["api", "scheduler", "projector"])
    key = broker.new_key("acme")
    with broker, scratch() as other:
        worker = Server(other, roles=["executor"], nats_url=(broker.data / "nats-url").read_text().strip())
        with worker, Client(broker.url, key) as client, client.sandbox() as box:
            client.sandbox(box.id).write("a", "far")
            assert (box.url.startswith(worker.url), box.exec("cat a").stdout) == (True, "far")


TYPED = """
from typing import assert_type
import vulcan

async def use(blocking: vulcan.Client, awaited: vulcan.AsyncClient) -> None:
    assert_type(blocking.run("", timeout_s=1), vulcan.Workload)
    assert_type((await awaited.workflows.get(1)).jobs, list[vulcan.Job])
    assert_type(next(blocking.services.logs("s")), str)
    async with awaited.sandbox() as box:
        assert_type(await anext(box.output("e")), vulcan.Output)
    blocking.run("", timeout=1)  # type: ignore[call-arg]
"""


def test_it_is_typed_and_loads_no_server_code(directory):
    probe = "import sys; from vulcan import *; print([*{'litestar', 'nats', 'vulcan_events'} & {*sys.modules}])"
    assert (subprocess.check_output([sys.executable, "-c", probe]), len(vulcan.__all__)) == (b"[]\n", 20)
    (directory / "typed.py").write_text(TYPED)
    checked = subprocess.run([sys.executable, "-m", "mypy", directory / "typed.py"], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
