"""A `vulcan serve` in the guest, started in one of the ways that people start it."""

import json
from contextlib import contextmanager, suppress

import httpx

from tests.hosts import disk
from tests.support.server import Server
from tests.support.waiting import until

PORT = 8080
_START_TIMEOUT_S = 900
# Under emulation a program takes some twenty times as long. Debian 13's Node is older than the one that Vulcan prefers.
SETTINGS = {
    "VULCAN_LISTEN_ADDR": f"127.0.0.1:{PORT}",
    "VULCAN_BACKENDS": "isolate,jail",
    "VULCAN_DEFAULT_TIMEOUT_S": "900",
    "VULCAN_LEASE_S": "120",
    "VULCAN_SHUTDOWN_GRACE_S": "120",
    "VULCAN_NODE": "/usr/bin/node",
    "VULCAN_POOL_MB": "0",
}


def assignments(**settings):
    """Return the settings as the words NAME=VALUE."""
    chosen = SETTINGS | {f"VULCAN_{name.upper()}": value for name, value in settings.items()}
    return " ".join(f"{name}={value}" for name, value in chosen.items())


class GuestServer(Server):
    """A server in the guest. It has the requests of a `Server`, and none of its ways to reach processes and files."""

    def __init__(self, guest, url, user, systemctl, log_command):
        self.guest = guest
        self.url = url
        self.http = self.client(timeout=_START_TIMEOUT_S)
        self._user = user
        self._systemctl = systemctl
        self._log_command = log_command

    def wait_until_ready(self):
        def is_ready():
            with suppress(httpx.TransportError):
                return self.http.get("/readyz").status_code == 200

        until(is_ready, _START_TIMEOUT_S, "the server's start", pause_s=2)

    def run(self, runtime, code, **fields):
        workload_id = self.queue(runtime, code, **fields)
        return until(lambda: self.finished(workload_id), _START_TIMEOUT_S, "the workload's end")

    def finished(self, workload_id):
        workload = self.workload(workload_id, wait=30)
        return workload if workload["status"] not in ("pending", "running") else None

    def systemctl(self, words):
        return self.guest.run(f"{self._systemctl} {words} vulcan", user=self._user).strip()

    def log(self):
        lines = self.guest.run(self._log_command, user=self._user).splitlines()
        return [json.loads(line) for line in lines if line.startswith("{")]

    def warnings(self):
        """Return the cause of each warning, by its message."""
        return {entry["msg"]: entry.get("cause", "") for entry in self.log() if entry["level"] == "WARN"}

    def limits(self):
        """Return what the jail says that it enforces limits with."""
        [jail] = [backend for backend in self.get("/v1/backends") if backend["name"] == "jail"]
        return jail["capabilities"]["details"]["limits"]


@contextmanager
def _reached(guest, user, systemctl, log_command):
    with guest.forwarded(PORT) as url:
        server = GuestServer(guest, url, user, systemctl, log_command)
        with server.http:
            server.wait_until_ready()
            yield server


@contextmanager
def from_a_login(guest, **settings):
    """Yield a server that an ordinary user has started over SSH, and left running on logging out."""
    start = f"mkdir login; cd login; {assignments(**settings)} nohup vulcan serve >log 2>&1 </dev/null & echo $! >pid"
    guest.run(start, user=disk.USER)
    try:
        with _reached(guest, disk.USER, "false", "cat login/log") as server:
            yield server
    finally:
        guest.run("cd login; kill $(cat pid); tail -f /dev/null --pid $(cat pid); rm -r ~/login", user=disk.USER)


@contextmanager
def from_a_unit(guest, unit, *, of_user=False):
    """Yield a server that runs in a unit, which is given as its text."""
    user = disk.USER if of_user else "root"
    systemctl = "systemctl --user" if of_user else "systemctl"
    path = ".config/systemd/user/vulcan.service" if of_user else "/etc/systemd/system/vulcan.service"
    log = "/srv/vulcan/log"
    guest.run(f"install -d -o {disk.USER} /srv/vulcan; {f'loginctl enable-linger {user}' if of_user else 'true'}")
    guest.write(path, f"{unit}\n[Service]\nStandardOutput=append:{log}\n".encode(), user=user)
    guest.run(f"{systemctl} daemon-reload; {systemctl} start vulcan", user=user)
    try:
        with _reached(guest, user, systemctl, f"cat {log}") as server:
            yield server
    finally:
        guest.run(f"{systemctl} stop vulcan; rm {path}; {systemctl} daemon-reload", user=user)
        guest.run(f"rm -r /srv/vulcan; loginctl disable-linger {disk.USER}")


def printed_unit(guest, *options, **settings):
    """Return the unit that `vulcan setup systemd` prints for the ordinary user."""
    guest.run(f"install -d -o {disk.USER} /srv/vulcan")
    command = f"cd /srv/vulcan; {assignments(**settings)} vulcan setup systemd {' '.join(options)} 2>/dev/null"
    return guest.run(command, user=disk.USER)


def own_unit(*lines, start="/usr/local/bin/vulcan serve"):
    """Return a unit for root, as an operator might write it by hand."""
    usual = ["[Service]", f"ExecStart={start}", "WorkingDirectory=/srv/vulcan", f"Environment={assignments()}"]
    return "\n".join([*usual, *lines])
