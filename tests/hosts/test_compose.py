"""The Dockerfile and the Compose files under Debian's Docker, used only through the one published port."""

import json
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml

from tests.hosts import base_images
from tests.hosts.disk import PROJECT
from tests.support.credentials import AWKWARD_PASSWORD, bearer
from tests.support.sandboxes import Box
from tests.support.waiting import until

DIRECTORY = "/srv/compose"
RUNTIME = "writable-cgroups"
PATIENCE_S = 900
INNER_SERVER = (PROJECT / "tests/support/inner_server.py").read_text()
TAKES_TOO_MUCH_MEMORY = "import time; data = b'x' * (300 << 20); time.sleep(60)"
# Under emulation, the health checks alone would take both processors, and a node could miss its lease.
SLOW_STORE = {"healthcheck": {"interval": "5m", "start_interval": "15s"}}
SLOW_ROLE = {
    "healthcheck": {"interval": "4m", "start_interval": "4m", "timeout": "2m"},
    "environment": {"VULCAN_LEASE_S": "120"},
}
ROLES = ("api", "projector", "scheduler", "executor")
FOR_EMULATION = {"services": {"nats": SLOW_STORE, "postgres": SLOW_STORE} | dict.fromkeys(ROLES, SLOW_ROLE)}


class Compose:
    """`docker compose` in the guest, with some files beside compose.yaml and some variables."""

    def __init__(self, guest, *files, **variables):
        self._guest = guest
        variables |= {"NATS_PASSWORD": AWKWARD_PASSWORD, "POSTGRES_PASSWORD": AWKWARD_PASSWORD}
        variables["COMPOSE_FILE"] = ":".join(["compose.yaml", "emulation.json", *files])
        self._environment = shlex.join(f"{name}={value}" for name, value in variables.items())

    def run(self, arguments):
        return self._guest.run(f"cd {DIRECTORY}; env {self._environment} docker compose --progress=quiet {arguments}")

    def log_of(self, service):
        return self.run(f"logs --no-log-prefix {service}")

    def up(self, arguments):
        self.run(f"up --detach --no-build --timeout=20 {arguments}")


def eventually(condition, what):
    """Wait for a condition, and ask so seldom that the asking does not keep the guest busy."""
    until(condition, PATIENCE_S, what, pause_s=5)


def answers(client):
    try:
        return client.get("/v1/stats").status_code == 200
    except httpx.TransportError:
        return False


def ready_nodes(client):
    return [node for node in client.get("/v1/nodes").json().get("nodes", []) if node["status"] == "ready"]


def run_python(client, code, **fields):
    request = {"runtime": "python", "code": code, "resources": {"timeout_s": 120, **fields}}
    answer = client.post("/v1/workloads/run?wait=280", json=request)
    assert answer.status_code == 200, answer.text
    return answer.json()


def copy_project(guest):
    listed = subprocess.check_output(["git", "ls-files", "-z", "-co", "--exclude-standard", ":!tests"], cwd=PROJECT)
    archive = subprocess.check_output(["tar", "--create", "--null", "--files-from=-"], input=listed, cwd=PROJECT)
    guest.run(f"mkdir -p {DIRECTORY}; tar --extract --directory={DIRECTORY}", stdin=archive)
    guest.write(f"{DIRECTORY}/emulation.json", json.dumps(FOR_EMULATION).encode())


@pytest.fixture(scope="module")
def docker(guest):
    """Yield the guest with Docker running, and with the roles' images built from this checkout."""
    runtime = f"/usr/local/bin/{RUNTIME}"
    guest.write(runtime, Path(__file__).with_name("writable_cgroups_runtime.py").read_bytes())
    guest.write("/etc/docker/daemon.json", json.dumps({"runtimes": {RUNTIME: {"path": runtime}}}).encode())
    try:
        guest.run(f"chmod +x {runtime}; systemctl start docker")
        base_images.load(guest)
        copy_project(guest)
        Compose(guest).run("build")
        yield guest
    finally:
        guest.run("systemctl stop docker.socket docker containerd")


@pytest.fixture(scope="module")
def client(docker):
    """Yield a client of the published port, with a key, once two executors take work."""
    compose = Compose(docker)
    try:
        # Under emulation, five roles that start at once keep NATS from answering them in time.
        compose.up("api projector")
        with docker.forwarded(8080) as url, httpx.Client(base_url=url, timeout=300, trust_env=False) as made:
            eventually(lambda: answers(made), "the API's start")
            printed = compose.run("exec -T api vulcan keys create --tenant acme --scope admin")
            [key] = (line for line in printed.splitlines() if " " not in line)
            made.headers.update(bearer(key))
            compose.up("--scale executor=2")
            eventually(lambda: len(ready_nodes(made)) == 2, "the executors' start")
            yield made
    finally:
        print(compose.run("logs --tail=30"))
        compose.run("down --volumes --timeout=5")


class TestAsItComes:
    def test_a_workload_runs(self, client):
        assert run_python(client, "print(6 * 7)")["stdout"] == "42\n"

    def test_node_runs(self, client):
        ran = client.post("/v1/workloads/run?wait=280", json={"runtime": "node", "code": "console.log(6 * 7)"})
        assert ran.json()["stdout"] == "42\n"

    def test_the_watchdog_limits_memory(self, docker, client):
        assert run_python(client, TAKES_TOO_MUCH_MEMORY, mem_mb=64)["reason"] == "oom"
        assert "watchdog" in Compose(docker).log_of("executor")

    def test_sandboxes_on_both_executors_have_files_execs_and_terminals(self, client):
        # An executor with two cores gives one tenant two sandboxes, so three need both.
        with ExitStack() as stack:
            boxes = [stack.enter_context(Box.create(client)) for _ in range(3)]
            assert len({box.made["worker_id"] for box in boxes}) == 2
            for box in boxes:
                box.put("/workspace/note", box.id)
                assert box.prints("cat note") == box.id
                with box.terminal("command=tty") as terminal:
                    terminal.expect("/dev/pts/")

    def test_a_ports_url_leads_through_the_published_port(self, client):
        with Box.create(client) as box:
            box.put("/workspace/server.py", INNER_SERVER)
            box.prints("python3 server.py &")
            eventually(lambda: box.call("GET", "/proxy/8000/").status_code == 200, "the server's start")
            url = box.ok("GET", "/ports/8000/url")["url"]
            assert url.startswith(str(client.base_url))
            assert httpx.get(f"{url}page", trust_env=False, timeout=60).json()["path"] == "/page"

    def test_a_services_port_is_reached(self, client):
        service = {"service_id": "web", "format": "python_source", "code": INNER_SERVER, "port": 8000}
        assert client.post("/services", json=service).status_code == 201
        eventually(lambda: client.get("/services/web/proxy/").status_code == 200, "the service's start")
        assert client.get("/services/web/proxy/page").json()["path"] == "/page"
        assert client.delete("/services/web?force=true").status_code == 202


class TestWithCgroupsAndTheProfile:
    @pytest.fixture(scope="class")
    @classmethod
    def compose(cls, docker, client):
        """Replace the two executors with one that has a cgroup, a memory limit and the profile."""
        override = yaml.safe_load((PROJECT / "compose.cgroups.yaml").read_text())
        executor = override["services"]["executor"]
        assert executor.pop("security_opt") == ["writable-cgroups=true"]
        executor["runtime"] = RUNTIME
        docker.write(f"{DIRECTORY}/cgroups.json", json.dumps(override).encode())
        compose = Compose(docker, "cgroups.json", EXECUTOR_APPARMOR_PROFILE="vulcan", EXECUTOR_MEM_LIMIT="1g")
        earlier = {node["id"] for node in ready_nodes(client)}
        compose.run("rm --stop --force --volumes executor")
        docker.run("docker run --rm vulcan-engine setup apparmor >/tmp/profile; apparmor_parser --replace /tmp/profile")
        compose.up("--no-deps executor")
        eventually(lambda: {node["id"] for node in ready_nodes(client)} - earlier, "the new executor's start")
        yield compose
        docker.run("apparmor_parser --remove /tmp/profile")

    def test_the_kernel_limits_memory_and_the_executor_goes_on(self, compose, client):
        assert run_python(client, TAKES_TOO_MUCH_MEMORY, mem_mb=64)["reason"] == "oom"
        assert "oom_kill 0" not in compose.run("exec -T executor cat /sys/fs/cgroup/memory.events")
        assert run_python(client, "print(6 * 7)")["stdout"] == "42\n"

    def test_the_node_offers_three_quarters_of_the_containers_memory(self, compose, client):
        assert [node["mem_mb"] for node in ready_nodes(client)] == [768]

    def test_the_executor_has_the_profile_and_no_privilege_and_cannot_lift_its_own_limit(self, compose, client):
        script = "cat /proc/1/attr/current /proc/1/status; stat --format='%n %U' /sys/fs/cgroup/memory.max"
        shown = compose.run(f"exec -T executor sh -c {shlex.quote(script)}")
        for expected in ("vulcan (unconfined)", "Uid:\t10001", "CapBnd:\t0000000000000000", "memory.max root"):
            assert expected in shown
