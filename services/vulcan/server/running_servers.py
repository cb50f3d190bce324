"""Finds running servers, to keep an operator's command from changing one log while the server meant uses another.

By default the log's place depends on the working directory. So a command that is typed in the wrong folder would make
a new log there, and report a success that no server ever sees.
"""

import os
import socket
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from urllib.parse import urlsplit

from vulcan.server.settings import BadSetting, Settings

_CONNECT_TIMEOUT_S = 1
# This is in the path of each server that `vulcan run` starts for one program. Nobody operates those.
_TEMPORARY = "/vulcan-run-"


def require_no_other_meant(settings: Settings, *, has_log: bool) -> None:
    """Raise BadSetting if a running server is more likely meant than the data directory, which no server uses."""
    depends_on_folder = not os.path.isabs(settings.data_dir or settings.db_path)
    if has_log and not depends_on_folder:
        return
    others = _servers_on_this_host()
    if address := _answering_url() or _answering_listen_address(settings):
        evidence = f"a server answers at {address}"
    elif others and depends_on_folder and not settings.listen_addr:
        evidence = "a server is running on this host"
    else:
        return
    directories = sorted(directory for directory in others.values() if directory)
    hint = f" Running servers use {', '.join(directories)}." if directories else ""
    raise BadSetting(
        f"nothing was changed: {evidence}, and it does not use {settings.data_path}.{hint} "
        "Run this command with that server's VULCAN_DATA_DIR or VULCAN_NATS_URL. To prepare another server, "
        "give its data directory as an absolute VULCAN_DATA_DIR"
    )


def executors() -> list[int]:
    """Return the process id of each server on this host that has the executor's role."""
    pids = []
    for process, words in _command_lines().items():
        line = " ".join(words)
        if _is_server(words) and ("--role" not in line or "executor" in line):
            pids.append(int(process.name))
    return pids


def _answering_url() -> str | None:
    """Return VULCAN_URL without any credentials, if it is set and something listens there."""
    url = os.environ.get("VULCAN_URL", "").strip()
    if not url:
        return None
    try:
        parts = urlsplit(url)
        default_port = 443 if parts.scheme == "https" else 80
        _connect(parts.hostname or "", parts.port or default_port)
    except (OSError, ValueError):
        return None
    _, _, host_and_port = parts.netloc.rpartition("@")
    return f"{parts.scheme}://{host_and_port}"


def _answering_listen_address(settings: Settings) -> str | None:
    """Return VULCAN_LISTEN_ADDR, if it names a port and something listens there."""
    if not settings.listen_addr:
        return None
    host, port = settings.address()
    if not port:
        return None
    try:
        _connect(host, port)
    except OSError:
        return None
    return settings.listen_addr


def _connect(host: str, port: int) -> None:
    """Open a connection and close it again, or raise OSError."""
    if host in ("", "0.0.0.0", "::"):
        host = "127.0.0.1"
    socket.create_connection((host, port), _CONNECT_TIMEOUT_S).close()


def _servers_on_this_host() -> dict[int, str]:
    """Return each server's process id, with its data directory if it runs an embedded NATS, and otherwise "".

    This reads only command lines, which any user can see.
    """
    servers: list[int] = []
    directory_of: dict[int, str] = {}
    for process, words in _command_lines().items():
        names = [os.path.basename(word) for word in words]
        if _is_server(words):
            servers.append(int(process.name))
        elif names[1:3] == ["--config", "nats.conf"]:
            # This is an embedded NATS, whose configuration is in its server's data directory.
            with suppress(OSError):
                directory_of[_parent_of(process)] = os.path.dirname(words[2])
    found = {pid: directory_of.get(pid, "") for pid in servers}
    return {pid: directory for pid, directory in found.items() if _TEMPORARY not in directory}


def _command_lines() -> dict[Path, list[str]]:
    """Return the words of each process's command line, by its folder in /proc."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        # A process may end while it is being read.
        with suppress(OSError):
            found[process] = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
    return found


def _is_server(words: list[str]) -> bool:
    return ("vulcan", "serve") in pairwise(map(os.path.basename, words))


def _parent_of(process: Path) -> int:
    """Return the id of the parent, given a process's folder in /proc."""
    # The file reads "pid (name) state parent ...", and the name may hold anything.
    _, _, after_name = (process / "stat").read_bytes().rpartition(b")")
    _state, parent, *_ = after_name.split()
    return int(parent)
