"""The SDK, against real servers."""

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
def tenant():
    return f"t{uuid.uuid4().hex}"


@pytest.fixture
def client(server, tenant):
    with Client(server.url, tenant=tenant) as made:
        yield made


def test_it_finds_its_server_and_key_in_the_environment(guarded, monkeypatch):
    monkeypatch.setenv("VULCAN_URL", guarded.url)
    monkeypatch.setenv("VULCAN_CA", str(guarded.directory / "ca.pem"))
    with pytest.raises(ApiError, match="Set VULCAN_API_KEY") as refused:
        Client().stats()
    assert refused.value.status == 401
    assert len(refused.value.request_id) == 26
    monkeypatch.setenv("VULCAN_API_KEY", guarded.new_key("sdk"))
    assert Client().run("print(6*7)", runtime="python").stdout == "42\n"
    for _ in range(2):
        assert Client(api_key=lambda: token("sdk")).stats().total == 1


@pytest.fixture
def failed(client):
    """A workload that has used most options, left an artifact, and exited with 3."""
    return client.run(
        "cat - a b; echo $1 $A $S >&2; cp b 'out/ü ?#.bin'; exit 3",
        "bash",
        input="in ",
        files={"a": "text ", "b": b"\xff"},
        args=["x"],
        env={"A": "y"},
        secrets={"S": "hidden"},
        labels={"k": "v"},
        mem_mb=64,
    )


def test_a_workload_gets_its_options_and_returns_its_result(failed):
    assert not failed.ok
    assert failed.exit_code == 3
    assert failed.output == b"in text \xff"
    assert failed.stderr == "x y ***\n"
    assert failed.mem_limit == 64


def test_a_finished_workload_has_its_artifacts_output_and_history(client, failed):
    assert [client.artifact(failed.id, each.path) for each in client.artifacts(failed.id)] == [b"\xff"]
    assert b"".join(data for stream, data in client.output(failed.id) if stream == "stdout") == failed.output
    assert client.history(failed.id)[-1].type == "workload.failed"


def test_a_rerun_gives_the_same_output_and_is_listed_and_counted(client, failed):
    assert client.wait(client.rerun(failed.id).id).output == failed.output
    assert len(client.workloads(labels={"k": "v"})) == 2
    assert client.stats().by_status == {"failed": 2}


def test_a_webassembly_module_may_be_bytes(client):
    module = bytes(wasmtime.wat2wasm('(module (func (export "_start")))'))
    assert client.run(module, "wasm").ok


def test_a_workload_has_every_field_that_the_api_documents(server):
    documented = server.get("/openapi.json")["components"]["schemas"]["Workload"]["properties"]
    assert set(documented) == set(vulcan.Workload.__struct_fields__)


def test_the_nodes_are_listed(client):
    assert client.nodes()[0]["status"] == "ready"


def test_logs_come_live_and_a_kill_can_be_repeated(client):
    queued = client.submit("echo one; sleep 60", "bash")
    lines = client.logs(queued.id)
    assert next(lines) == "one"
    with pytest.raises(TimeoutError):
        client.wait(queued.id, timeout_s=0.05)
    assert client.kill(queued.id).status == "killed"
    assert client.kill(queued.id).status == "killed"
    assert list(lines) == []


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


def test_a_large_file_goes_in_and_out_and_a_failed_download_changes_nothing(client, directory):
    content = os.urandom(3 << 20)
    (directory / "big").write_bytes(content)
    with client.sandbox(ttl_s=60) as box:
        box.upload(directory / "big")
        box.download("big", directory / "back")
        with pytest.raises(NotFound):
            box.download("nothing", directory / "back")
        box.remove("big")
        assert box.stat("big") is None
    assert (directory / "back").read_bytes() == content
    assert len(list(directory.iterdir())) == 2


def test_a_sandboxs_files_are_written_read_and_listed(client):
    with client.sandbox(ttl_s=60) as box:
        box.write("d/a & b.txt", "žluť")
        box.write("empty", b"")
        box.mkdir("/tmp/x/y")
        assert box.read("d/a & b.txt").decode() == "žluť"
        assert box.stat("/tmp/x/y").type == "directory"
        assert box.stat("empty").size == 0
        assert "/workspace/d/a & b.txt" in [each.path for each in box.files(recursive=True)]


def test_a_sandbox_runs_commands_and_programs(client):
    with client.sandbox(ttl_s=60) as box:
        box.mkdir("d")
        assert box.exec("echo $A; pwd", cwd="d", env={"A": "1"}).stdout == "1\n/workspace/d\n"
        assert box.run("print(1)").ok
        assert box.exec("sleep 9", timeout_s=0.1).reason == "timeout"


def test_a_server_in_a_sandbox_is_reached_by_its_ports_url(client):
    with client.sandbox(ttl_s=60) as box:
        box.write("empty", b"")
        started = box.start("exec python3 -u -m http.server 8000")
        assert b"Serving" in next(box.output(started.exec_id)).data
        assert httpx.get(box.port_url(8000) + "empty").status_code == 200


def test_a_sandbox_is_listed_until_it_is_destroyed_which_can_be_repeated(client):
    with client.sandbox(ttl_s=60) as box:
        box.extend(120)
        assert [each.expires_at for each in client.sandboxes()] == [client.sandbox(box.id).info.expires_at]
    box.destroy()
    assert client.sandboxes() == []


def test_a_client_without_a_key_or_a_tenant_can_list_services(server):
    with Client(server.url) as anonymous:
        assert anonymous.services.list(status="terminating") == []


def test_a_service_is_deployed_followed_replaced_and_deleted(client):
    client.services.deploy("s", "echo first; exec sleep 60", "bash")
    assert next(client.services.logs("s")) == "first"
    assert client.services.deploy("s", "print('second')", replace=True).version == 2
    stopped = next(event for event in client.services.events("s") if event.event_type == "service_stopped")
    assert stopped.service_id == "s"
    assert list(client.services.logs("s", follow=False)) == ["first", "second"]
    client.services.delete("s", force=True)


def test_a_workflow_takes_bytes_and_returns_its_files(client):
    job = {"name": "a", "command": "cp in result", "input_files": ["in"], "output_files": ["result"]}
    files = [{"name": "in", "content": b"\xff"}, {"name": "result"}]
    flow = client.workflows.run({"name": "w", "jobs": [job], "files": files})
    assert flow.ok
    assert client.workflows.file(flow.id, "result") == b"\xff"
    assert client.workflows.list()[0].id == flow.id


def test_a_workflow_comes_with_the_jobs_of_all_its_pages(client):
    definition = {"name": "w", "jobs": [{"name": "{n}", "command": "true", "parameters": {"n": "1:1200"}}]}
    submitted = client.workflows.submit(definition, run=False)
    canceled = client.workflows.cancel(submitted.id)
    assert len({job.name for job in canceled.jobs}) == 1200


async def test_the_async_client_does_the_same(server):
    async with AsyncClient(server.url, tenant="async") as client:
        both = await asyncio.gather(client.run("print(1)"), client.run("console.log(2)", "node"))
        assert [line for each in both async for line in client.logs(each.id)] == ["1", "2"]
        async with client.sandbox() as box:
            await box.write("a", "text")
            found = await client.sandbox(box.id)
            assert (await found.exec("cat a")).stdout == "text"
        with pytest.raises(NotFound):
            await box.read("a")
    assert "timeout_s" in inspect.signature(client.wait).parameters


def test_both_clients_have_the_same_methods():
    assert public_names(Client) == public_names(AsyncClient)


def public_names(cls):
    return {name for name in dir(cls) if not name.startswith("_")}


async def test_the_blocking_client_works_inside_an_event_loop(server):
    assert Client(server.url).run("print(3)").stdout == "3\n"


UNLIMITED_BYTES = 1 << 40


@contextmanager
def breaking_proxy(server, cuts):
    """Give the address of a proxy that drops each of its first connections after so many bytes of the answer."""

    def carry(source, target, limit_bytes):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data[:limit_bytes])
                limit_bytes -= len(data)
                if limit_bytes <= 0:
                    break
        for end in (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def accept():
        with suppress(OSError):
            for limit_bytes in itertools.chain(cuts, itertools.repeat(UNLIMITED_BYTES)):
                near, _ = listener.accept()
                far = socket.create_connection(("127.0.0.1", server.port))
                threading.Thread(target=carry, args=(near, far, UNLIMITED_BYTES), daemon=True).start()
                threading.Thread(target=carry, args=(far, near, limit_bytes), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


@contextmanager
def unlucky_client(server, tenant, cuts):
    with breaking_proxy(server, cuts) as url, Client(url, tenant=tenant) as client:
        yield client


def test_a_lost_answer_never_runs_a_workload_twice(server, tenant):
    with unlucky_client(server, tenant, cuts=[0, 600]) as unlucky:
        unlucky.run("seq 3000", "bash")
        assert unlucky.stats().total == 1


def test_a_broken_stream_of_lines_resumes_without_gap_or_repeat(server, tenant, client):
    done = client.run("seq 3000", "bash")
    with unlucky_client(server, tenant, cuts=[5001, 777, 9000]) as unlucky:
        assert list(unlucky.logs(done.id)) == [str(n) for n in range(1, 3001)]


def test_a_broken_stream_of_events_resumes_without_gap_or_repeat(server, tenant, client):
    client.run("seq 3000", "bash")
    with unlucky_client(server, tenant, cuts=[900]) as unlucky:
        types = [event.type for event in itertools.islice(unlucky.events(start=0), 3)]
    assert types == ["workload.submitted", "workload.started", "workload.completed"]


def test_a_workflow_whose_answer_is_lost_is_not_submitted_again(server, tenant):
    with unlucky_client(server, tenant, cuts=[0]) as unlucky:
        with pytest.raises(Unreachable):
            unlucky.workflows.submit({"name": "w", "jobs": [{"name": "a", "command": "true"}]}, run=False)
        assert len(unlucky.workflows.list()) == 1


def test_the_credential_follows_a_brokers_redirect(directory, scratch):
    broker = Server(directory, roles=["api", "scheduler", "projector"])
    key = broker.new_key("acme")
    with broker, scratch() as other:
        worker = Server(other, roles=["executor"], nats_url=(broker.data / "nats-url").read_text().strip())
        with worker, Client(broker.url, key) as client, client.sandbox() as box:
            client.sandbox(box.id).write("a", "far")
            assert box.url.startswith(worker.url)
            assert box.exec("cat a").stdout == "far"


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


def test_its_public_names_load_no_server_code():
    probe = "import sys; from vulcan import *; print([*{'litestar', 'nats', 'vulcan_events'} & {*sys.modules}])"
    assert subprocess.check_output([sys.executable, "-c", probe]) == b"[]\n"
    assert len(vulcan.__all__) == 22


def test_a_type_checker_knows_the_methods_of_both_clients(directory):
    (directory / "typed.py").write_text(TYPED)
    checked = subprocess.run([sys.executable, "-m", "mypy", directory / "typed.py"], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
