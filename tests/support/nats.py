"""Real NATS servers on loopback, outside any Vulcan."""

import json
import subprocess
import sys
from pathlib import Path

import httpx

from tests.support.server import free_port
from tests.support.waiting import until

NATS_SERVER = str(Path(sys.executable).with_name("nats-server"))


class Nats:
    def __init__(self, directory, name="nats", store=None, **config):
        self.name, self.port, self._monitor = name, free_port(), free_port()
        self._path = directory / f"{name}.conf"
        self.config = {
            "server_name": name,
            "listen": f"127.0.0.1:{self.port}",
            "http": f"127.0.0.1:{self._monitor}",
            "log_file": str(directory / f"{name}.log"),
            "jetstream": {"store_dir": str(store or directory / name), "sync_interval": "always", "max_file": 1 << 33},
            **config,
        }

    def __enter__(self):
        try:
            self.start()
        except AssertionError:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self._path.write_text(json.dumps(self.config))
        self.process = subprocess.Popen([NATS_SERVER, "--config", self._path])
        until(lambda: self.ask("/varz"), what=f"the start of {self.name}")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def ask(self, path):
        """None unless the answer is a success."""
        try:
            response = httpx.get(f"http://127.0.0.1:{self._monitor}{path}", trust_env=False, timeout=2, verify=False)
        except httpx.HTTPError:
            return None
        return response.json() if response.is_success else None
