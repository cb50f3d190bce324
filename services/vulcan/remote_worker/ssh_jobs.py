"""Running a remote job's script on an SSH server. It runs there unconfined, with only its time limit.

The server must be in the remote worker's known hosts, and the remote job brings its own key. The command is always
`remote.sh`, which reads the script from stdin, runs it, and ends its processes when the session closes. Connections are
pooled, and each carries several sessions.
"""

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

from vulcan import catalog
from vulcan.remote_worker.contract import Outcome, Refusal, Run, Script, ServerDetails, cause_of, setup_failure
from vulcan_events.output import StreamName
from vulcan_events.workload import Result

# OpenSSH allows ten by default.
_SESSIONS_PER_CONNECTION = 8
_DEFAULT_PORT = 22
_IDLE_S = 60
_CONNECT_TIMEOUT_S = 20
_KEEPALIVE_S = 15
_READ_BYTES = 64 << 10


@dataclass
class _Pooled:
    """A connection in the pool, and the number of sessions that it carries."""

    connection: asyncssh.SSHClientConnection
    sessions: int = 0
    idle_since: float = 0

    def has_room(self) -> bool:
        return self.sessions < _SESSIONS_PER_CONNECTION and not self.connection.is_closed()

    def has_been_idle_for(self, idle_s: float) -> bool:
        return not self.sessions and time.monotonic() >= self.idle_since + idle_s


class SshJobs:
    """The runner of scripts on SSH servers, with its pool of connections."""

    def __init__(self, known_hosts: Path) -> None:
        self._known_hosts = known_hosts
        self._wrapper = (resources.files(__package__) / "remote.sh").read_text()
        # The details include the private key, so a connection serves only a remote job that could have made it.
        self._pool: dict[ServerDetails, list[_Pooled]] = defaultdict(list)

    @property
    def connections(self) -> int:
        """The number of connections in the pool."""
        return sum(len(pooled) for pooled in self._pool.values())

    async def run(self, run: Run, script: Script, server: ServerDetails) -> Outcome:
        """Run a script, and return how it ended. Raise Refusal if the server is not trusted or refuses the key."""
        address = f"{server.host}:{server.port}"
        try:
            exit_code = await self._run_session(run, script, server)
        except asyncssh.HostKeyNotVerifiable:
            raise Refusal(f"the host key of {address} is not the one in the agent's known hosts") from None
        except asyncssh.PermissionDenied:
            raise Refusal(f"{server.host} refused the key for the user {server.username}") from None
        except (asyncssh.Error, OSError) as error:
            return setup_failure(f"SSH to {address} failed: {cause_of(error)}")
        if exit_code is None:
            return setup_failure(f"the SSH connection to {server.host} broke off")
        return Outcome(Result(reason="exit" if exit_code else None, exit_code=exit_code))

    def close_idle(self, idle_s: float = _IDLE_S) -> None:
        """Close the connections that have carried no session for this long."""
        for server, pooled in list(self._pool.items()):
            for each in list(pooled):
                if each.has_been_idle_for(idle_s):
                    each.connection.close()
                    pooled.remove(each)
            if not pooled:
                del self._pool[server]

    async def _run_session(self, run: Run, script: Script, server: ServerDetails) -> int | None:
        """Run a script and pass on its output. Return its exit code, or None if the connection broke first."""
        command = self._command(script)
        code = catalog.runtime(script.type).normalize(script.content)
        async with self._connection(server) as connection, connection.create_process(command, encoding=None) as process:
            process.stdin.write(_base64_line(_shell_settings(run, script)) + _base64_line(code))
            await asyncio.gather(_copy(process.stdout, "stdout", run), _copy(process.stderr, "stderr", run))
            await process.wait_closed()
        return process.returncode

    def _command(self, script: Script) -> str:
        interpreter = catalog.remote_interpreters()[script.type]
        entry_file = catalog.entry_file(script.type)
        assert entry_file, "a runtime with a remote interpreter takes code"
        # After the wrapper's text come its $0, $1 and $2.
        return shlex.join(["exec", "sh", "-c", self._wrapper, "sh", interpreter, entry_file])

    @asynccontextmanager
    async def _connection(self, server: ServerDetails) -> AsyncIterator[asyncssh.SSHClientConnection]:
        """Lend a connection for one session: one from the pool that has room, or else a new one."""
        pooled = next((each for each in self._pool[server] if each.has_room()), None)
        if pooled is None:
            pooled = _Pooled(await self._connect(server))
            self._pool[server].append(pooled)
        pooled.sessions += 1
        try:
            yield pooled.connection
        finally:
            pooled.sessions -= 1
            pooled.idle_since = time.monotonic()

    async def _connect(self, server: ServerDetails) -> asyncssh.SSHClientConnection:
        try:
            key = await asyncio.to_thread(asyncssh.import_private_key, server.private_key, server.passphrase)
            known_hosts = asyncssh.read_known_hosts(str(self._known_hosts))
        except (OSError, ValueError) as error:
            raise Refusal(f"cannot read the private key, or the agent's known hosts: {error}") from None
        # This is checked before connecting, or any remote job could probe the worker's network.
        if not _is_known(server, known_hosts):
            raise Refusal(f"{server.host}:{server.port} has no host key in the agent's known hosts")
        return await asyncssh.connect(
            server.host,
            server.port,
            username=server.username,
            client_keys=[key],
            known_hosts=known_hosts,
            # Use nothing of the operator's own: no configuration, no ssh-agent, and no other way to log in.
            config=None,
            agent_path=None,
            preferred_auth="publickey",
            connect_timeout=_CONNECT_TIMEOUT_S,
            keepalive_interval=_KEEPALIVE_S,
        )


def _is_known(server: ServerDetails, known_hosts: asyncssh.SSHKnownHosts) -> bool:
    # A known_hosts file names a port only if it is not the default.
    port = None if server.port == _DEFAULT_PORT else server.port
    host_keys, authority_keys, *_ = known_hosts.match(server.host, "", port)
    return bool(host_keys or authority_keys)


def _shell_settings(run: Run, script: Script) -> str:
    """Return the shell commands that set a script's environment and working directory."""
    environment = {"PYTHONUNBUFFERED": "1"} | run.execution.environment
    commands = [f"export {shlex.quote(f'{name}={value}')}" for name, value in environment.items()]
    if script.working_directory:
        # Without "./", the shell would take "-" for its previous directory, and search CDPATH for any other name.
        commands.append(f"cd {shlex.quote(posixpath.join('.', script.working_directory))}")
    return "\n".join(commands)


def _base64_line(text: str) -> bytes:
    return base64.b64encode(text.encode()) + b"\n"


async def _copy(reader: asyncssh.SSHReader[bytes], stream: StreamName, run: Run) -> None:
    while piece := await reader.read(_READ_BYTES):
        run.on_output(stream, piece)
