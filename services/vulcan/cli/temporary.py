"""Starts a server that lasts for one command, so that `vulcan run` works without `vulcan serve`."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# The server does not inherit the settings that start with these. It must not touch the operator's own log, database
# or keys, nor ask for credentials.
_WITHHELD_PREFIXES = (
    "VULCAN_NATS_URL",
    "VULCAN_NATS_REPLICAS",
    "VULCAN_DATA",
    "VULCAN_AUTH",
    "VULCAN_JWT",
    "VULCAN_HTPASSWD",
    "VULCAN_TLS",
    "VULCAN_SECRET",
)


@contextmanager
def temporary_server() -> Iterator[str]:
    """Run a server on a free port of loopback, and give its URL. Its data is removed afterwards."""
    from vulcan import VulcanError
    from vulcan.server.binaries import dying_with_us

    with (
        tempfile.TemporaryDirectory(prefix="vulcan-run-") as directory,
        open(f"{directory}/errors", "w+") as errors,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "vulcan", "serve"],
            env=_environment(directory),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            # Ctrl-C must not reach the server, which the command still needs in order to clean up.
            start_new_session=True,
            preexec_fn=dying_with_us(signal.SIGTERM),
        ) as server,
    ):
        assert server.stdout is not None
        # With its pipe full, the server would stall at its next line of log.
        log_reader = threading.Thread(target=_discard, args=(server.stdout,), daemon=True)
        try:
            url = _listening_url(server.stdout)
            log_reader.start()
            if url is None:
                errors.seek(0)
                cause = errors.read().removeprefix("Error: ").strip()
                raise VulcanError(f"cannot start a temporary server: {cause}")
            yield url
        finally:
            server.terminate()
            if log_reader.ident is None:
                # The start was interrupted before the thread began, so the log is read here.
                server.communicate()
            else:
                log_reader.join()


def _environment(directory: str) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(_WITHHELD_PREFIXES)}
    return inherited | {
        "VULCAN_LISTEN_ADDR": "127.0.0.1:0",
        "VULCAN_DB_PATH": f"{directory}/vulcan.db",
        # The line that gives the server's URL has this level.
        "VULCAN_LOG_LEVEL": "info",
        "VULCAN_LOG_FORMAT": "json",
        "VULCAN_POOL_MB": "0",
        "VULCAN_SHUTDOWN_GRACE_S": "0",
    }


def _listening_url(log: Iterable[bytes]) -> str | None:
    """Read the server's log until it says where it listens. Return None if the server ends first."""
    for line in log:
        entry = json.loads(line)
        if entry["msg"] == "listening":
            return str(entry["url"])
    return None


def _discard(log: Iterable[bytes]) -> None:
    for _line in log:
        pass
