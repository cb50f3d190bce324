"""A sandbox's execs. Each is in the log before it starts, and again before its end is shown."""

import asyncio
import signal
from collections import deque
from collections.abc import Mapping
from contextlib import suppress

from msgspec.structs import replace

from vulcan.catalog.exit_codes import CANNOT_EXECUTE, TIMED_OUT, by_signal
from vulcan.machine import Command, Exit, Machine
from vulcan.machine.link import GuestError, MachineLost
from vulcan.sandbox.transcript import Ending, Transcript
from vulcan.tasks import Tasks
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Origin
from vulcan_events.log.writer import Writer
from vulcan_events.output import StreamName
from vulcan_events.sandbox import ExecEnded, ExecStarted, Sandbox

MAX_RUNNING = 64
_KEPT, _KEPT_BYTES = 256, 32 << 20
_RECORDED_CHARACTERS = 4096
_CHECK_TIMEOUT_S, _CHECK_BYTES = 60, 16 << 10
_KILLED = by_signal(signal.SIGKILL)
# The kernel takes no argument above 128 KiB.
_LONGEST_ARGUMENT = 30_000


class TooManyExecs(Exception):
    pass


class Execs:
    def __init__(self, machine: Machine, log: Writer[Sandbox], env: Mapping[str, str], cwd: str) -> None:
        self._machine = machine
        self._log = log
        self._env = dict(env)
        self._transcripts: dict[str, Transcript] = {}
        self._ended: deque[Transcript] = deque()
        self._ended_bytes = self._running = 0
        self._oom_kills = 0
        self._tasks = Tasks()
        self.cwd = cwd
        self.shell = "/bin/sh" if log.state.image else "bash"

    def get(self, exec_id: str) -> Transcript | None:
        return self._transcripts.get(exec_id)

    def shell_line(self, line: str) -> Command:
        if len(line) <= _LONGEST_ARGUMENT:
            return Command(argv=(self.shell, "-c", line))
        return Command(argv=(self.shell, "-c", 'eval "$(cat)"'), stdin=line.encode())

    def placed(self, command: Command, cwd: str | None, env: Mapping[str, str]) -> Command:
        return replace(command, cwd=cwd or self.cwd, env={**self._env, **command.env, **env}, shared=True)

    async def start(
        self, origin: Origin, runtime: str, source: str, command: Command, timeout_s: float | None
    ) -> Transcript:
        transcript = await self.begin(origin, runtime, source, command)
        self._tasks.spawn(self._run(origin, transcript, command, timeout_s))
        return transcript

    async def begin(self, origin: Origin, runtime: str, source: str, command: Command) -> Transcript:
        """The caller runs it, and must call `finish`."""
        if self._running >= MAX_RUNNING:
            raise TooManyExecs(f"the sandbox already runs its limit of {MAX_RUNNING} execs")
        transcript = Transcript(runtime, self._log.state.limits.output_bytes)
        fact = ExecStarted(
            exec_id=transcript.id, runtime=runtime, command=source[:_RECORDED_CHARACTERS], cwd=command.cwd
        )
        self._running += 1
        try:
            await self._log.record(origin, lambda _: fact)
        except BaseException:
            self._running -= 1
            raise
        self._transcripts[transcript.id] = transcript
        return transcript

    async def finish(self, origin: Origin, transcript: Transcript, ending: Ending) -> None:
        transcript.stop_clock()
        fact = ExecEnded(
            exec_id=transcript.id, exit_code=ending.exit_code, duration_ms=transcript.duration_ms, reason=ending.reason
        )
        try:
            # A sandbox's end is the end of its execs.
            with suppress(Refused):
                await self._log.insist(origin, lambda _: fact)
        finally:
            self._running -= 1
            transcript.end(ending)
            self._keep(transcript)

    def judge(self, ended: Exit | GuestError | MachineLost) -> Ending:
        if isinstance(ended, GuestError):
            return Ending(CANNOT_EXECUTE, "setup", f"cannot start the command: {ended}")
        if isinstance(ended, MachineLost):
            if self._log.state.status == "running" and self._machine.ran_out_of_memory():
                return Ending(_KILLED, "oom", f"out of memory, which ended the whole sandbox: {self._memory_limit()}")
            return Ending(_KILLED, "lost", f"the sandbox has ended: {ended}")
        code = ended.status if ended.status >= 0 else by_signal(-ended.status)
        if code == _KILLED and ended.oom_kills > self._oom_kills:
            self._oom_kills += 1
            return Ending(code, "oom", f"out of memory: {self._memory_limit()}")
        return Ending(code, "signal", f"ended by signal {-ended.status}") if ended.status < 0 else Ending(code)

    async def syntax_error(self, check: Command) -> str:
        """What the check printed, if it failed."""
        printed, stop = bytearray(), asyncio.Event()

        def keep(stream: StreamName, data: bytes) -> None:
            if stream == "stderr":
                printed.extend(data[: _CHECK_BYTES - len(printed)])

        timer = asyncio.get_running_loop().call_later(_CHECK_TIMEOUT_S, stop.set)
        try:
            ended = await self._machine.exec(check, keep, _CHECK_BYTES, stop)
        finally:
            timer.cancel()
        return printed.decode(errors="replace") if ended.status in (1, 2) else ""

    async def close(self) -> None:
        """After the machine's end, which they all see."""
        await self._tasks.wait(1)
        await self._tasks.cancel()

    async def _run(self, origin: Origin, transcript: Transcript, command: Command, timeout_s: float | None) -> None:
        stop = asyncio.Event()
        timer = asyncio.get_running_loop().call_later(timeout_s, stop.set) if timeout_s else None
        try:
            # One byte more than is kept shows that there was more.
            ending = self.judge(
                await self._machine.exec(command, transcript.write, self._log.state.limits.output_bytes + 1, stop)
            )
        except (GuestError, MachineLost) as error:
            ending = self.judge(error)
        finally:
            if timer:
                timer.cancel()
        if stop.is_set():
            ending = Ending(TIMED_OUT, "timeout", f"stopped at its time limit of {timeout_s:g} s")
        await self.finish(origin, transcript, ending)

    def _memory_limit(self) -> str:
        return f"its processes and files may take {self._log.state.limits.mem_mb} MiB"

    def _keep(self, ended: Transcript) -> None:
        """The latest is kept, however large."""
        self._ended.append(ended)
        self._ended_bytes += ended.size_bytes
        while len(self._ended) > _KEPT or (self._ended_bytes > _KEPT_BYTES and len(self._ended) > 1):
            self._ended_bytes -= self._transcripts.pop(self._ended.popleft().id).size_bytes
