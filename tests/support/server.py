"""A real `vulcan serve` on a free loopback port."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families

from tests.support.users import ORDINARY_ID, as_ordinary_user
from tests.support.waiting import until
from vulcan.client import sse

VULCAN = str(Path(sys.executable).with_name("vulcan"))
# Below the ephemeral range, and apart for each test worker.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = iter(range(20000 + 1000 * _WORKER + os.getpid() % 500, 32000))
HOST_SECRET = "a value that only the host's environment has"


def free_port():
    """Never the same one twice, and not one that the kernel may give a connection before the server binds it."""
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


def environment(directory, **settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("VULCAN_", "OTEL_"))}
    defaults = {"listen_addr": "127.0.0.1:0", "db_path": f"{directory}/vulcan.db", "cache_dir": f"{directory}/cache"}
    # So that a test means the same whatever else is installed.
    defaults["backends"] = "isolate,jail"
    # These are the packages that the tests' programs import. All of `std` takes minutes to compile.
    defaults["go_packages"] = "bytes,fmt,io,os"
    defaults["cpp_standards"] = "gnu++17"
    chosen = {f"VULCAN_{name.upper()}": str(value) for name, value in (defaults | settings).items()}
    return inherited | chosen | {"HOST_SECRET": HOST_SECRET}


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _descendants(ancestor, is_wanted):
    found = []
    with suppress(psutil.NoSuchProcess):
        for each in ancestor.children(recursive=True):
            with suppress(psutil.Error):
                found += [each] * is_wanted(each)
    return found


def named(ancestor, name):
    return _descendants(ancestor, lambda each: each.name() == name and not is_gone(each))


def sleeping(ancestor, seconds):
    """The programs that run `sleep` with this telltale argument."""
    return _descendants(ancestor, lambda each: each.cmdline() == ["sleep", str(seconds)])


class Server:
    def __init__(self, directory, *, ordinary_user=False, roles=(), flags=(), variables=None, **settings):
        self.directory = Path(directory)
        self.data = self.directory / "vulcan.db.d"
        self.settings = settings
        self._variables = variables or {}
        self._prefix = as_ordinary_user(directory) if ordinary_user else []
        self._roles = [f"--role={role}" for role in roles]
        self._flags = flags
        self._child = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        env = self._environment()
        with (self.directory / "server.log").open("w") as log:
            self._child = subprocess.Popen(
                [*self._prefix, VULCAN, "serve", *self._roles, *self._flags],
                env=env,
                cwd=self.directory,
                stdout=log,
                stderr=subprocess.STDOUT,
            )
        try:
            until(lambda: self._child.poll() is not None or '"listening"' in self.log_text(), 60, "the server's start")
        except AssertionError:
            self._child.kill()
            raise
        assert self._child.poll() is None, self.log_text()
        self.process = psutil.Process(self._child.pid)
        if self._prefix:
            [self.process] = self.process.children()
        self.url = next(entry["url"] for entry in self.log() if entry["msg"] == "listening")
        self.port = int(self.url.rpartition(":")[2])
        self.http = self.client()
        return self

    def stop(self, number=signal.SIGTERM):
        """Returns its exit status, once it and all that it started are gone."""
        child, self._child = self._child, None
        if child is None:
            return None
        descendants = []
        with suppress(psutil.NoSuchProcess):
            descendants = self.process.children(recursive=True)
            self.process.send_signal(number)
        try:
            status = child.wait(30)
        finally:
            child.kill()
            self.http.close()
        until(lambda: all(map(is_gone, descendants)), what="the end of the server's children")
        return status

    def client(self, **options):
        # Loading the system's authorities takes longer than most tests.
        return httpx.Client(**{"base_url": self.url, "timeout": 120, "trust_env": False, "verify": False} | options)

    def new_key(self, tenant, *options):
        return self.operate("keys", "create", "--tenant", tenant, *options).removesuffix("\n")

    def metrics(self):
        """Each sample's value, by its name and its labels' values."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}

    def adopt(self, prepared, place):
        """Take a copy of something that is slow to make."""
        subprocess.run(["cp", "-aT", "--sparse=always", prepared, self.directory / place], check=True)
        if self._prefix:
            subprocess.run(["chown", "-R", f"{ORDINARY_ID}:{ORDINARY_ID}", self.directory / place], check=True)

    def command(self, *arguments, cwd=None, **variables):
        """Runs `vulcan` as this server's user and with its settings."""
        return subprocess.run(
            [*self._prefix, VULCAN, *map(str, arguments)],
            env=self._environment() | variables,
            cwd=cwd or self.directory,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )

    def operate(self, *arguments, **options):
        done = self.command(*arguments, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def _environment(self):
        home = {"HOME": str(self.directory)} if self._prefix else {}
        return environment(self.directory, **self.settings) | home | self._variables

    def log_text(self):
        return (self.directory / "server.log").read_text()

    def log(self):
        return [json.loads(line) for line in self.log_text().split("\n")[:-1]]

    def cgroups(self, below=""):
        """Unlike glob, a walk passes over the cgroups that other servers remove meanwhile."""
        pattern = f"vulcan-*-{self.process.pid}-*/{below}"
        return [place for place, _, _ in os.walk("/sys/fs/cgroup") if Path(place).match(pattern)]

    def stored_bytes(self):
        """All of its files, of which NATS replaces some as it goes."""
        contents = []
        for place, _, names in os.walk(self.directory):
            for name in names:
                with suppress(FileNotFoundError):
                    contents.append(Path(place, name).read_bytes())
        return b"".join(contents)

    def sleeping(self, seconds):
        return sleeping(self.process, seconds)

    def child(self, name):
        return until(lambda: named(self.process, name))[0]

    def post(self, path, expect, runtime, code, *, headers=None, **fields):
        response = self.http.post(path, json={"runtime": runtime, "code": code, **fields}, headers=headers)
        assert response.status_code == expect, response.text
        return response.json()

    def run(self, runtime, code, **fields):
        return self.post("/v1/workloads/run?wait=110", 200, runtime, code, **fields)

    def queue(self, runtime, code, **fields):
        return self.post("/v1/workloads/async", 202, runtime, code, **fields)["id"]

    def hold(self, runtime="python", code="", **fields):
        return self.post("/v1/workloads", 201, runtime, code, **fields)["id"]

    def get(self, path, **options):
        response = self.http.get(path, **options)
        assert response.status_code == 200, response.text
        return response.json()

    def workload(self, workload_id, wait=0):
        return self.get(f"/v1/workloads/{workload_id}?wait={wait}")

    def until_printed(self, workload_id, text):
        until(lambda: text in self.workload(workload_id)["stdout"], 60, f"the output {text!r}")

    def event_types(self, workload_id):
        events = self.get(f"/v1/workloads/{workload_id}/events")["events"]
        return [event["type"].removeprefix("workload.") for event in events]

    @contextmanager
    def stream(self, path, **options):
        with self.http.stream("GET", path, **options) as response:
            assert response.status_code == 200
            yield sse.parse(response.iter_bytes())

    def streamed(self, path, **options):
        with self.stream(path, **options) as events:
            return list(events)
