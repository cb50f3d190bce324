"""Keeps an operator's command from changing one log while the server that is meant uses another.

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
# The folders of the servers that `vulcan run` starts for one program. Nobody operates those.
_TEMPORARY = "/vulcan-run-"


def require_no_other_meant(settings: Settings, *, has_log: bool) -> None:
    """Raise BadSetting if a running server is more likely meant than the data directory, which no server uses."""
    depends_on_folder = not os.path.isabs(settings.data_dir or settings.db_path)
    if has_log and not depends_on_folder:
        return
    others = _servers_on_this_host()
    if address := _named_address_that_answers(settings):
        evidence = f"a server answers at {address}"
    elif others and depends_on_folder and not settings.listen_addr:
        evidence = "a server is running on this host"
    else:
        return
    directories = sorted(filter(None, others.values()))
    hint = f" Running servers use {', '.join(directories)}." if directories else ""
    raise BadSetting(
        f"nothing was changed: {evidence}, and it does not use {settings.data_path}.{hint} "
        "Run this command with that server's VULCAN_DATA_DIR or VULCAN_NATS_URL. To prepare another server, "
        "give its data directory as an absolute VULCAN_DATA_DIR"
    )


def _named_address_that_answers(settings: Settings) -> str:
    """Return VULCAN_URL or VULCAN_LISTEN_ADDR, if it is set and something listens there."""
    with suppress(OSError, ValueError):
        if url := os.environ.get("VULCAN_URL", "").strip():
            parts = urlsplit(url)
            _connect(parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80))
            return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
    with suppress(OSError):
        if settings.listen_addr and settings.address()[1]:
            _connect(*settings.address())
            return settings.listen_addr
    return ""


def _connect(host: str, port: int) -> None:
    host = "127.0.0.1" if host in ("", "0.0.0.0", "::") else host
    socket.create_connection((host, port), _CONNECT_TIMEOUT_S).close()


def _servers_on_this_host() -> dict[int, str]:
    """Return each server's process id, with its data directory if it runs an embedded NATS. Any user can see these."""
    servers: list[int] = []
    directories: dict[int, str] = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
            names = [os.path.basename(word) for word in words]
            if ("vulcan", "serve") in pairwise(names):
                servers.append(int(process.name))
            elif names[1:3] == ["--config", "nats.conf"]:
                parent = int((process / "stat").read_bytes().rpartition(b")")[2].split()[1])
                directories[parent] = os.path.dirname(words[2])
    found = {pid: directories.get(pid, "") for pid in servers}
    return {pid: directory for pid, directory in found.items() if _TEMPORARY not in directory}
