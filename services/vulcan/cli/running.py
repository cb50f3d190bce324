"""`vulcan run`: find or start a server, run one program on it, and relay its output."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import click

from vulcan.binaries import dying_with_us
from vulcan.client.session import ClientError, Session
from vulcan.settings import BadSetting, Settings

# As timeout(1) and the shells have it.
_TIMED_OUT, _NOT_RUN, _BY_SIGNAL = 124, 125, 128
# A temporary server must not touch the operator's own log, database or keys, nor ask for credentials.
_OPERATORS = tuple(
    f"VULCAN_{name}" for name in ("NATS_URL", "NATS_REPLICAS", "DATA", "AUTH", "JWT", "HTPASSWD", "TLS", "SECRET")
)


def run(request: Mapping[str, object]) -> int:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_BY_SIGNAL + number))
    try:
        with _server() as url, Session(url) as session:
            return _exit_code(_relay(session, session.submit(request)["id"]))
    except KeyboardInterrupt:
        return _BY_SIGNAL + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BY_SIGNAL + signal.SIGPIPE
    except (ClientError, BadSetting) as error:
        click.echo(f"Error: {error}", err=True)
        return _NOT_RUN


def _relay(session: Session, workload_id: str) -> dict[str, Any]:
    try:
        for stream, data in session.output(workload_id):
            target = (sys.stderr if stream == "stderr" else sys.stdout).buffer
            target.write(data)
            target.flush()
    except (KeyboardInterrupt, SystemExit, BrokenPipeError):
        with suppress(ClientError):
            session.kill(workload_id)
        raise
    return session.get(workload_id)


def _exit_code(workload: Mapping[str, Any]) -> int:
    reason = workload["reason"]
    if workload["truncated"]:
        click.echo("vulcan: the output was cut at the server's limit", err=True)
    if workload["status"] == "killed":
        click.echo("vulcan: the workload was killed", err=True)
        return _BY_SIGNAL + signal.SIGKILL
    if reason == "compile":
        return 1
    if reason and (reason != "exit" or {"disk", "processes"} & set(workload["limits_reached"])):
        click.echo(f"vulcan: {workload['error']}", err=True)
    if reason == "timeout":
        return _TIMED_OUT
    if workload["signal"]:
        return _BY_SIGNAL + int(getattr(signal, workload["signal"], signal.SIGKILL))
    return _NOT_RUN if workload["exit_code"] is None else int(workload["exit_code"])


@contextmanager
def _server() -> Iterator[str]:
    if url := running_server():
        yield url
    else:
        with temporary_server() as url:
            yield url


def running_server() -> str | None:
    if url := os.environ.get("VULCAN_URL", "").strip():
        return url
    settings = Settings.load()
    host, port = settings.address()
    local = settings.url("127.0.0.1" if host in ("", "0.0.0.0", "::") else host, port)
    with Session(local) as session:
        return local if port and session.is_vulcan() else None


@contextmanager
def temporary_server() -> Iterator[str]:
    with tempfile.TemporaryDirectory(prefix="vulcan-run-") as directory, open(f"{directory}/errors", "w+") as errors:
        environment = {name: value for name, value in os.environ.items() if not name.startswith(_OPERATORS)} | {
            "VULCAN_LISTEN_ADDR": "127.0.0.1:0",
            "VULCAN_DB_PATH": f"{directory}/vulcan.db",
            "VULCAN_LOG_LEVEL": "info",
            "VULCAN_POOL_MB": "0",
            "VULCAN_SHUTDOWN_GRACE_S": "0",
        }
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "vulcan", "serve"],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            start_new_session=True,
            preexec_fn=dying_with_us(signal.SIGTERM),
        ) as server:
            try:
                entries = map(json.loads, server.stdout or ())
                url = next((entry["url"] for entry in entries if entry["msg"] == "listening"), None)
                if url is None:
                    errors.seek(0)
                    raise ClientError(
                        f"cannot start a temporary server: {errors.read().removeprefix('Error: ').strip()}"
                    )
                yield url
            finally:
                server.terminate()
                server.communicate()
