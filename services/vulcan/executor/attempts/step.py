"""Runs one step in a machine: first its files go in, and then its command runs under the time and output limits."""

import asyncio
import errno
import posixpath
import signal
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass

from msgspec.structs import asdict, replace

from vulcan.buffering.spool import Payload, start_of
from vulcan.catalog.plans import Step
from vulcan.executor.attempts.clocks import FairClock, WallClock
from vulcan.executor.attempts.outcome import result_of
from vulcan.guest import layout
from vulcan.machine import Command, Exit, Limit, LiveStdin, Machine, Usage
from vulcan.machine.link import GuestError, MachineLost
from vulcan_events.output import StreamName
from vulcan_events.program import Limits
from vulcan_events.workload import Result

OnOutput = Callable[[StreamName, bytes], None]

_FILES_AT_ONCE = 32
# Files that are this small together travel with the command, which saves a round trip.
_MAX_INLINE_BYTES = 32 << 10
_MAX_PEAK_BYTES_FOR_REUSE = 24 << 20
_STDIN_FILE = "/tmp/.stdin"
_MAX_SHARE_OF_INPUT = 0.25
_ELF_MAGIC = b"\x7fELF"


@dataclass(frozen=True)
class Finished:
    """How a step ended."""

    result: Result
    # Whether there is anything in /workspace/out.
    left_files: bool = False
    # Whether the machine can run the same step again.
    reusable: bool = False


def discard_output(_stream: StreamName, _data: bytes) -> None:
    """Stand as the `OnOutput` of a step whose output nobody reads."""


class _Capture:
    """An `OnOutput` that passes each stream on up to the limit, and watches stderr for some words."""

    def __init__(self, on_output: OnOutput, max_bytes: int, watched_for: bytes) -> None:
        self._on_output = on_output
        self._room_bytes = {"stdout": max_bytes, "stderr": max_bytes}
        self._watched_for = watched_for
        # The words may begin in one piece and end in the next.
        self._stderr_tail = b""
        self.truncated = False
        self.has_seen_words = False

    def __call__(self, stream: StreamName, data: bytes) -> None:
        within_limit = data[: self._room_bytes[stream]]
        self._room_bytes[stream] -= len(within_limit)
        if len(within_limit) < len(data):
            self.truncated = True
        if stream == "stderr" and self._watched_for:
            recent = self._stderr_tail + data
            self._stderr_tail = recent[-len(self._watched_for) :]
            if self._watched_for in recent:
                self.has_seen_words = True
        if within_limit:
            self._on_output(stream, within_limit)


async def run_step(
    machine: Machine,
    step: Step,
    limits: Limits,
    on_output: OnOutput,
    stop: asyncio.Event,
    live_stdin: LiveStdin | None = None,
    *,
    fair_clock: bool = False,
) -> Finished:
    """Run a step to its end. Raise MachineLost if the machine fails through no known fault of the program.

    With `fair_clock`, or with a limit on its CPU time, a step is not charged for the time that it waits for a core.
    """
    files = {posixpath.join(layout.WORKSPACE, path): content for path, content in step.files.items()}
    if live_stdin is None and _input_fits_a_file(step, limits):
        files[_STDIN_FILE] = step.stdin
    executables = {posixpath.join(layout.WORKSPACE, path) for path in step.executables}
    command = _command(step, files, executables, live_stdin)
    capture = _Capture(on_output, limits.output_bytes, step.out_of_memory)
    clock = FairClock(limits, stop, machine) if fair_clock or limits.cpu_time_ms else WallClock(limits, stop)
    try:
        if not command.files:
            await _write_files(machine, files, executables)
        await clock.start()
        # One byte more than the limit shows that there was more.
        ended = await machine.exec(command, capture, limits.output_bytes + 1, stop)
    except GuestError as error:
        return Finished(_not_started(error, limits))
    except MachineLost:
        usage = machine.usage() or Usage()
        # Stopping a program, or its running out of memory, can take the whole machine with it.
        if not stop.is_set() and "memory" not in usage.limits_reached:
            raise
        ended = Exit(status=-signal.SIGKILL, **asdict(usage))
    finally:
        clock.cancel()
    duration_s = clock.elapsed_s()
    cpu_ms = await clock.settle_cpu_ms(ended.cpu_ms)
    ended = replace(ended, cpu_ms=cpu_ms, limits_reached=_limits_reached(ended, capture, clock))
    reusable = step.reusable and not stop.is_set() and _left_no_mark(ended)
    return Finished(result_of(ended, limits, duration_s), ended.left_files, reusable)


def _input_fits_a_file(step: Step, limits: Limits) -> bool:
    """Return whether a step has input, and that can be a file without taking much of its memory and disk."""
    room_bytes = min(limits.mem_mb, limits.disk_mb) << 20
    return 0 < len(step.stdin) <= room_bytes * _MAX_SHARE_OF_INPUT


def _command(step: Step, files: Mapping[str, Payload], executables: Set[str], live_stdin: LiveStdin | None) -> Command:
    has_stdin_file = _STDIN_FILE in files
    return Command(
        argv=step.argv,
        env=step.env,
        stdin=b"" if has_stdin_file else step.stdin,
        stdin_file=_STDIN_FILE if has_stdin_file else "",
        cwd=step.cwd,
        files=_inline_files(files, executables),
        standby=bool(step.standby),
        stay=step.reusable,
        live_stdin=live_stdin,
    )


def _inline_files(files: Mapping[str, Payload], executables: Set[str]) -> tuple[tuple[str, int, bytes], ...]:
    """Return the files to send with the command: all of them if they are few, small and in memory, and else none."""
    if len(files) > _FILES_AT_ONCE or sum(map(len, files.values())) > _MAX_INLINE_BYTES:
        return ()
    inline = []
    for path, content in files.items():
        if not isinstance(content, bytes):
            return ()
        inline.append((path, _mode(content, is_executable=path in executables), content))
    return tuple(inline)


async def _write_files(machine: Machine, files: Mapping[str, Payload], executables: Set[str]) -> None:
    async def write(path: str) -> None:
        first_bytes = await start_of(files[path], len(_ELF_MAGIC))
        await machine.write_file(path, files[path], _mode(first_bytes, is_executable=path in executables))

    paths = list(files)
    for start in range(0, len(paths), _FILES_AT_ONCE):
        await asyncio.gather(*(write(path) for path in paths[start : start + _FILES_AT_ONCE]))


def _mode(content: bytes, *, is_executable: bool) -> int:
    """Return the permissions for a file that starts so. Scripts and binaries are always executable."""
    return 0o755 if is_executable or content.startswith((b"#!", _ELF_MAGIC)) else 0o644


def _not_started(error: GuestError, limits: Limits) -> Result:
    if error.errno != errno.ENOSPC:
        return Result(reason="setup", error=f"cannot start the program: {error}")
    cause = f"its files do not fit the disk limit of {limits.disk_mb} MB"
    return Result(reason="setup", error=f"cannot start the program: {cause}", limits_reached=("disk",))


def _limits_reached(ended: Exit, capture: _Capture, clock: WallClock) -> frozenset[Limit]:
    """Return the limits that the machine has reported, with those that only the executor can tell."""
    reached = set(ended.limits_reached)
    if clock.ran_out:
        reached.add(clock.ran_out)
    if capture.truncated:
        reached.add("output")
    if ended.status != 0 and capture.has_seen_words:
        reached.add("memory")
    return frozenset(reached)


def _left_no_mark(ended: Exit) -> bool:
    """Return whether a run has left its machine fit for another.

    A cgroup's peak and counts cannot be reset, so a run that has raised them is its machine's last.
    """
    return ended.stays and ended.peak_bytes <= _MAX_PEAK_BYTES_FOR_REUSE and not ended.limits_reached
