"""A script on an SSH server. The server must be in the agent's known hosts, and the job brings its own key."""

import asyncio
import base64
import posixpath
import shlex
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import asyncssh

from vulcan.executor.runtimes import bash
from vulcan.remote_worker.contract import Outcome, Refusal, Run, Script, ServerDetails
from vulcan_events.output import StreamName
from vulcan_events.program import ENTRY_FILES
from vulcan_events.workload import Result

_INTERPRETERS = {"bash": "bash", "python": "python3", "node": "node"}
# OpenSSH allows ten by default.
_SESSIONS_PER_CONNECTION = 8
_IDLE_S, _CONNECT_S = 60, 20


@dataclass
class _Pooled:
    connection: asyncssh.SSHClientConnection
    sessions: int = 0
    idle_since: float = 0


class SshJobs:
    def __init__(self, known_hosts: Path) -> None:
        self._known_hosts = known_hosts
        self._wrapper = (resources.files(__package__) / "remote.sh").read_text()
        # By the key too: a connection is good only for one who could have made it.
        self._pool: dict[ServerDetails, list[_Pooled]] = defaultdict(list)

    @property
    def connections(self) -> int:
        return sum(map(len, self._pool.values()))

    async def run(self, run: Run, script: Script, server: ServerDetails) -> Outcome:
        env = {"PYTHONUNBUFFERED": "1"} | run.execution.environment
        settings = [f"export {shlex.quote(f'{name}={value}')}" for name, value in env.items()]
        if script.working_directory:
            # Without "./", the shell would take "-" for its previous directory, and search CDPATH for any other name.
            settings.append(f"cd {shlex.quote(posixpath.join('.', script.working_directory))}")
        code = bash.as_unix(script.content) if script.type == "bash" else script.content
        command = shlex.join(
            ["exec", "sh", "-c", self._wrapper, "sh", _INTERPRETERS[script.type], ENTRY_FILES[script.type]]
        )
        try:
            async with (
                self._connection(server) as connection,
                connection.create_process(command, encoding=None) as process,
            ):
                process.stdin.write(
                    b"".join(base64.b64encode(text.encode()) + b"\n" for text in ("\n".join(settings), code))
                )
                await asyncio.gather(_copy(process.stdout, "stdout", run), _copy(process.stderr, "stderr", run))
                await process.wait_closed()
        except asyncssh.HostKeyNotVerifiable:
            raise Refusal(
                f"the host key of {server.host}:{server.port} is not the one in the agent's known hosts"
            ) from None
        except asyncssh.PermissionDenied:
            raise Refusal(f"{server.host} refused the key for the user {server.username}") from None
        except (asyncssh.Error, OSError) as error:
            return Outcome(
                Result(
                    reason="setup", error=f"SSH to {server.host}:{server.port} failed: {error or type(error).__name__}"
                )
            )
        if process.returncode is None:
            return Outcome(Result(reason="setup", error=f"the SSH connection to {server.host} broke off"))
        return Outcome(Result(reason="exit" if process.returncode else None, exit_code=process.returncode))

    def close_idle(self, idle_s: float = _IDLE_S) -> None:
        for server, pooled in list(self._pool.items()):
            for each in [each for each in pooled if not each.sessions and time.monotonic() >= each.idle_since + idle_s]:
                each.connection.close()
                pooled.remove(each)
            if not pooled:
                del self._pool[server]

    @asynccontextmanager
    async def _connection(self, server: ServerDetails) -> AsyncIterator[asyncssh.SSHClientConnection]:
        usable = (
            each
            for each in self._pool[server]
            if each.sessions < _SESSIONS_PER_CONNECTION and not each.connection.is_closed()
        )
        if (pooled := next(usable, None)) is None:
            pooled = _Pooled(await self._connect(server))
            self._pool[server].append(pooled)
        pooled.sessions += 1
        try:
            yield pooled.connection
        finally:
            pooled.sessions, pooled.idle_since = pooled.sessions - 1, time.monotonic()

    async def _connect(self, server: ServerDetails) -> asyncssh.SSHClientConnection:
        try:
            key = await asyncio.to_thread(asyncssh.import_private_key, server.private_key, server.passphrase)
            known = asyncssh.read_known_hosts(str(self._known_hosts))
        except (OSError, ValueError) as error:
            raise Refusal(f"cannot read the private key, or the agent's known hosts: {error}") from None
        # Checked before connecting, or any job could probe the agent's network.
        if not any(known.match(server.host, "", None if server.port == 22 else server.port)[:2]):
            raise Refusal(f"{server.host}:{server.port} has no host key in the agent's known hosts")
        return await asyncssh.connect(
            server.host,
            server.port,
            username=server.username,
            client_keys=[key],
            known_hosts=known,
            # Nothing of the operator's own: no configuration, key agent or other way to log in.
            config=None,
            agent_path=None,
            preferred_auth="publickey",
            connect_timeout=_CONNECT_S,
            keepalive_interval=15,
        )


async def _copy(reader: asyncssh.SSHReader[bytes], stream: StreamName, run: Run) -> None:
    while piece := await reader.read(1 << 16):
        run.on_output(stream, piece)
