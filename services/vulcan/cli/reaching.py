"""Finding a server for the client's commands, or starting one, and turning what goes wrong into a message."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from vulcan.catalog.exit_codes import by_signal
from vulcan.cli.printing import say

if TYPE_CHECKING:
    from vulcan import Client

# A temporary server must not touch the operator's own log, database or keys, nor ask for credentials.
_OPERATORS = tuple(
    f"VULCAN_{name}" for name in ("NATS_URL", "NATS_REPLICAS", "DATA", "AUTH", "JWT", "HTPASSWD", "TLS", "SECRET")
)


@contextmanager
def client(*, or_temporary: bool = False, failure: int = 1, tenant: str | None = None) -> Iterator["Client"]:
    """`failure` is the exit code where the server refuses or cannot be reached."""
    from vulcan import Client, VulcanError

    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(by_signal(number)))
    try:
        with ExitStack() as stack:
            url = server_url(stack if or_temporary else None)
            yield stack.enter_context(Client(url, tenant=tenant))
    except KeyboardInterrupt:
        sys.exit(by_signal(signal.SIGINT))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(by_signal(signal.SIGPIPE))
    except (OSError, UnicodeError, VulcanError) as error:
        say(f"Error: {error}", err=True)
        sys.exit(failure)


def server_url(stack: ExitStack | None = None) -> str:
    """With a stack, a temporary server is started where none answers."""
    if url := os.environ.get("VULCAN_URL", "").strip():
        return url
    from vulcan import VulcanError
    from vulcan.server.settings import BadSetting, Settings

    try:
        host, port = (settings := Settings.load()).address()
    except BadSetting as error:
        raise VulcanError(str(error)) from None
    local = settings.url("127.0.0.1" if host in ("", "0.0.0.0", "::") else host, port)
    if port and (settings.tls_cert or _is_vulcan(local)):
        return local
    if stack is None:
        raise VulcanError(f"no server answers at {local}: start one with `vulcan serve`, or set VULCAN_URL")
    return stack.enter_context(temporary_server())


def save(directory: Path, name: str, content: bytes) -> None:
    """Writes a file below the directory. A program chose the name, so neither it nor a link may lead outside."""
    from vulcan import VulcanError

    parts = [each for each in PurePosixPath(name).parts if each.strip("/") not in ("", "..")]
    if not parts or "\0" in name:
        raise VulcanError(f"cannot save {name!r}: that is not the name of a file")
    path = directory.joinpath(*parts)
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(directory)):
        raise VulcanError(f"cannot save {name!r}: a link leads it out of {directory}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _is_vulcan(url: str) -> bool:
    import httpx

    from vulcan.client.connection import Address

    with (
        suppress(httpx.HTTPError, ValueError, LookupError, TypeError),
        httpx.Client(**Address(url).httpx_options()) as http,
    ):
        return "backends" in http.get("/readyz", timeout=6).json()["checks"]
    return False


@contextmanager
def temporary_server() -> Iterator[str]:
    from vulcan import VulcanError
    from vulcan.server.binaries import dying_with_us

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
            # With its pipe full, the server would stall at its next line of log.
            discarding = threading.Thread(target=deque, args=(server.stdout, 0), daemon=True)
            try:
                entries = map(json.loads, server.stdout or ())
                url = next((entry["url"] for entry in entries if entry["msg"] == "listening"), None)
                discarding.start()
                if url is None:
                    errors.seek(0)
                    cause = errors.read().removeprefix("Error: ").strip()
                    raise VulcanError(f"cannot start a temporary server: {cause}")
                yield url
            finally:
                server.terminate()
                discarding.join() if discarding.ident else server.communicate()
