"""The commands that run in a sandbox. Each exec is in the log before it starts, and again before its end is shown."""

import asyncio
import os
import signal
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from msgspec.structs import replace

from vulcan.catalog.exit_codes import CANNOT_EXECUTE, TIMED_OUT, by_signal
from vulcan.machine import Command, Exit, GuestError, Machine, MachineLost
from vulcan.sandbox.open_stdin import OpenStdin
from vulcan.sandbox.transcript import Ending, Transcript
from vulcan.tasks import Tasks
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Origin
from vulcan_events.log.writer import Writer
from vulcan_events.output import StreamName
from vulcan_events.sandbox import ExecEnded, ExecStarted, Sandbox

MAX_RUNNING = 64
# This is the runtime of an exec that runs on a terminal.
TERMINAL = "terminal"
# The transcripts of ended execs are retained up to this number and this total size.
_MAX_RETAINED = 256
_MAX_RETAINED_BYTES = 32 << 20
# The log gets this much of an exec's command or code.
_RECORDED_CHARACTERS = 4096
_CHECK_TIMEOUT_S = 60
_CHECK_OUTPUT_BYTES = 16 << 10
# A check that ends in any other way has not judged the code.
_SYNTAX_ERROR_STATUSES = (1, 2)
_CLOSE_TIMEOUT_S = 1
_KILLED = by_signal(signal.SIGKILL)
# The kernel takes no argument above 128 KiB, and a character may take four bytes.
_MAX_ARGUMENT_CHARACTERS = 30_000


class TooManyExecs(Exception):
    """The sandbox already runs as many execs as it may."""


@dataclass
class _Controls:
    """The means by which a client acts on an exec while it runs."""

    stdin: OpenStdin | None
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    # If the exec was stopped, this is how it is shown to have ended.
    ending: Ending | None = None

    def stop_as(self, ending: Ending) -> None:
        """Have the exec killed. If there are several reasons to, the first counts."""
        if self.ending is None:
            self.ending = ending
        self.stop.set()


class Execs:
    """The running execs of one sandbox, and the transcripts of its latest ended ones."""

    def __init__(self, machine: Machine, log: Writer[Sandbox], env: Mapping[str, str], cwd: str) -> None:
        self._machine = machine
        self._log = log
        self._env = dict(env)
        self._transcripts: dict[str, Transcript] = {}
        self._controls: dict[str, _Controls] = {}
        self._retained: deque[Transcript] = deque()
        self._retained_bytes = 0
        self._running = 0
        # So many of the machine's kills for want of memory have been put down to an exec.
        self._explained_kills = 0
        self._tasks = Tasks()
        self.cwd = cwd
        self.shell = "/bin/sh" if log.state.image else "bash"

    def get(self, exec_id: str) -> Transcript | None:
        """Return the transcript of an exec that is running or still retained."""
        return self._transcripts.get(exec_id)

    def shell_line(self, line: str, stdin: bytes = b"", *, stdin_open: bool = False) -> Command:
        """Return the command that runs a line in the sandbox's shell. A very long line is passed ahead of `stdin`."""
        if len(line) <= _MAX_ARGUMENT_CHARACTERS:
            return Command(argv=(self.shell, "-c", line), stdin=stdin)
        encoded = line.encode()
        read_line = "cat"
        if stdin or stdin_open:
            # Some versions of `head -c` read beyond the line, and so would swallow input.
            read_line = f"dd iflag=fullblock bs={len(encoded)} count=1 status=none || echo exit {CANNOT_EXECUTE}"
        return Command(argv=(self.shell, "-c", f'eval "$({read_line})"'), stdin=encoded + stdin)

    def placed(self, command: Command, cwd: str | None, env: Mapping[str, str]) -> Command:
        """Return a command as it runs in this sandbox: shared, and with the sandbox's directory and variables.

        `cwd` and `env` are the request's own, and come first.
        """
        return replace(command, cwd=cwd or self.cwd, env={**self._env, **command.env, **env}, shared=True)

    async def start(
        self,
        origin: Origin,
        runtime: str,
        source: str,
        command: Command,
        timeout_s: float | None,
        *,
        stdin_open: bool = False,
        own_file: str = "",
    ) -> Transcript:
        """Record an exec, run it in the background, and return its transcript. `source` is what the log shows.

        `own_file` is removed when the exec has ended, or if it cannot start.
        """
        try:
            transcript = await self.begin(origin, runtime, source, command)
        except BaseException:
            self._tasks.spawn(self.remove_quietly(own_file))
            raise
        controls = _Controls(OpenStdin() if stdin_open else None)
        if controls.stdin:
            command = replace(command, live_stdin=controls.stdin.pieces())
        self._controls[transcript.id] = controls
        self._tasks.spawn(self._run(origin, transcript, command, timeout_s, own_file))
        return transcript

    async def send_input(self, transcript: Transcript, data: bytes, *, close: bool) -> bool:
        """Append to an exec's stdin, and with `close` end it. Return whether it is still open."""
        controls = self._controls.get(transcript.id)
        if controls and controls.stdin:
            await controls.stdin.write(data, close=close)
            return not controls.stdin.closed
        if controls or transcript.runtime == TERMINAL:
            raise Refused('the exec takes no more input, since it was not started with "stdin": "open"')
        if data:
            raise Refused("the exec has already ended")
        return False

    async def kill(self, transcript: Transcript) -> None:
        """Kill an exec with all its processes, and wait until it has ended. One that has ended is left as it is."""
        if controls := self._controls.get(transcript.id):
            controls.stop_as(Ending(_KILLED, "signal", "killed at its client's request"))
        elif transcript.runtime == TERMINAL and transcript.ending is None:
            raise Refused("a terminal ends when its WebSocket is closed")
        await transcript.until_ended()

    async def begin(self, origin: Origin, runtime: str, source: str, command: Command) -> Transcript:
        """Record the start of an exec and return its transcript. The caller runs it, and must call `finish`."""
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
        """Record the end of an exec, and then show it to the readers of the transcript."""
        transcript.stop_clock()
        fact = ExecEnded(
            exec_id=transcript.id, exit_code=ending.exit_code, duration_ms=transcript.duration_ms, reason=ending.reason
        )
        try:
            # The log refuses this once the sandbox has ended, which is the end of its execs too.
            with suppress(Refused):
                await self._log.insist(origin, lambda _: fact)
        finally:
            self._running -= 1
            transcript.end(ending)
            self._retain(transcript)

    def judge(self, ended: Exit | GuestError | MachineLost) -> Ending:
        """Return the ending that a client is shown for a command's exit, or for the error that came in its place."""
        if isinstance(ended, GuestError):
            return Ending(CANNOT_EXECUTE, "setup", f"cannot start the command: {ended}")
        if isinstance(ended, MachineLost):
            return self._judge_loss(ended)
        return self._judge_exit(ended)

    async def syntax_error(self, check: Command) -> str:
        """Run a check of some code's syntax. Return what it printed to stderr if it found an error, or else ""."""
        printed = bytearray()

        def collect_stderr(stream: StreamName, data: bytes) -> None:
            if stream == "stderr":
                printed.extend(data[: _CHECK_OUTPUT_BYTES - len(printed)])

        stop = asyncio.Event()
        timer = asyncio.get_running_loop().call_later(_CHECK_TIMEOUT_S, stop.set)
        try:
            ended = await self._machine.exec(check, collect_stderr, _CHECK_OUTPUT_BYTES, stop)
        finally:
            timer.cancel()
        if ended.status in _SYNTAX_ERROR_STATUSES:
            return printed.decode(errors="replace")
        return ""

    async def remove_quietly(self, path: str) -> None:
        """Remove a file, if one is named. The program may have done so itself, or the sandbox may have ended."""
        if path:
            with suppress(GuestError, MachineLost):
                await self._machine.files.remove(os.fsencode(path), recursive=False)

    async def close(self) -> None:
        """Give the running execs a moment to notice that the machine has ended, and cancel any that remain."""
        await self._tasks.wait(_CLOSE_TIMEOUT_S)
        await self._tasks.cancel()

    async def _run(
        self, origin: Origin, transcript: Transcript, command: Command, timeout_s: float | None, own_file: str
    ) -> None:
        controls = self._controls[transcript.id]
        timer = None
        if timeout_s:
            timed_out = Ending(TIMED_OUT, "timeout", f"timed out: stopped at its time limit of {timeout_s:g} s")
            timer = asyncio.get_running_loop().call_later(timeout_s, controls.stop_as, timed_out)
        # One byte more than the transcript holds shows that there was more.
        output_bytes = self._log.state.limits.output_bytes + 1
        try:
            ended = await self._machine.exec(command, transcript.write, output_bytes, controls.stop)
            ending = self.judge(ended)
        except (GuestError, MachineLost) as error:
            ending = self.judge(error)
        finally:
            if timer:
                timer.cancel()
            del self._controls[transcript.id]
            if controls.stdin:
                controls.stdin.abandon()
        await self.remove_quietly(own_file)
        await self.finish(origin, transcript, controls.ending or ending)

    def _judge_loss(self, loss: MachineLost) -> Ending:
        if self._log.state.status == "running" and self._machine.ran_out_of_memory():
            return Ending(_KILLED, "oom", f"out of memory, which ended the whole sandbox: {self._memory_limit()}")
        return Ending(_KILLED, "lost", f"the sandbox has ended: {loss}")

    def _judge_exit(self, ended: Exit) -> Ending:
        was_signalled = ended.status < 0
        exit_code = by_signal(-ended.status) if was_signalled else ended.status
        # A shell passes on the death of its child as an exit code, so the code is looked at and not the signal.
        if exit_code == _KILLED and ended.oom_kills > self._explained_kills:
            self._explained_kills += 1
            return Ending(exit_code, "oom", f"out of memory: {self._memory_limit()}")
        if was_signalled:
            return Ending(exit_code, "signal", f"ended by signal {-ended.status}")
        return Ending(exit_code)

    def _memory_limit(self) -> str:
        return f"its processes and files may take {self._log.state.limits.mem_mb} MiB"

    def _retain(self, ended: Transcript) -> None:
        """Retain a transcript, and drop the oldest ones to make room. The latest is retained however large it is."""
        self._retained.append(ended)
        self._retained_bytes += ended.size_bytes
        while len(self._retained) > 1 and self._retains_too_much():
            oldest = self._retained.popleft()
            del self._transcripts[oldest.id]
            self._retained_bytes -= oldest.size_bytes

    def _retains_too_much(self) -> bool:
        return len(self._retained) > _MAX_RETAINED or self._retained_bytes > _MAX_RETAINED_BYTES
