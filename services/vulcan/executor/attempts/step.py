"""Runs one step in a machine: files in, then its command under the time and output limits."""

import asyncio
import errno
import posixpath
import signal
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from msgspec.structs import asdict, replace

from vulcan.buffering.spool import Payload, start_of
from vulcan.executor.attempts.outcome import judge
from vulcan.executor.runtimes.base import Step
from vulcan.guest import layout
from vulcan.machine import Command, Exit, Limit, Machine, Usage
from vulcan.machine.link import GuestError, MachineLost
from vulcan_events.output import StreamName
from vulcan_events.program import Limits
from vulcan_events.workload import Result

OnOutput = Callable[[StreamName, bytes], None]

_KEPT_STDERR_BYTES = 8192
_FILES_AT_ONCE, _SMALL_BYTES = 32, 32 << 10
_MODEST_BYTES = 24 << 20
_ELF = b"\x7fELF"


@dataclass(frozen=True)
class Finished:
    result: Result
    left_files: bool = False
    # Whether the machine can run the same step again.
    repeatable: bool = False


class _Capture:
    """Passes output on up to the limit, and remembers how stderr ended."""

    def __init__(self, on_output: OnOutput, max_bytes: int) -> None:
        self._on_output = on_output
        self._room = {"stdout": max_bytes, "stderr": max_bytes}
        self.truncated = False
        self.stderr = b""

    def __call__(self, stream: StreamName, data: bytes) -> None:
        kept = data[: self._room[stream]]
        self._room[stream] -= len(kept)
        self.truncated |= len(kept) < len(data)
        if stream == "stderr":
            self.stderr = (self.stderr + data)[-_KEPT_STDERR_BYTES:]
        if kept:
            self._on_output(stream, kept)


async def run_step(machine: Machine, step: Step, limits: Limits, on_output: OnOutput, stop: asyncio.Event) -> Finished:
    """Raises MachineLost where the machine failed through no known fault of the program."""
    capture = _Capture(on_output, limits.output_bytes)
    reached: set[Limit] = set()

    def time_out() -> None:
        reached.add("time")
        stop.set()

    files = {posixpath.join(layout.WORKSPACE, path): data for path, data in step.files.items()}
    small_files = _sent_with_command(files)
    command = Command(
        argv=step.argv,
        env=step.env,
        stdin=step.stdin,
        cwd=step.cwd,
        files=small_files,
        standby=bool(step.standby),
        stay=step.repeatable,
    )
    started, timer = time.monotonic(), None
    try:
        await _place(machine, {} if small_files else files)
        started = time.monotonic()
        timer = asyncio.get_running_loop().call_later(limits.timeout_s, time_out)
        # One byte more than is kept shows that there was more.
        ended = await machine.exec(command, capture, limits.output_bytes + 1, stop)
    except GuestError as error:
        return Finished(_not_started(error, limits))
    except MachineLost:
        usage = machine.usage() or Usage()
        if not stop.is_set() and "memory" not in usage.limits_reached:
            raise
        ended = Exit(status=-signal.SIGKILL, **asdict(usage))
    finally:
        if timer:
            timer.cancel()
    if capture.truncated:
        reached.add("output")
    if step.out_of_memory and ended.status and step.out_of_memory in capture.stderr:
        reached.add("memory")
    ended = replace(ended, limits_reached=ended.limits_reached | reached)
    # A cgroup's peak and counts cannot be reset, so a run that has raised them is its machine's last.
    repeatable = (
        step.repeatable
        and ended.stays
        and ended.peak_bytes <= _MODEST_BYTES
        and not (ended.limits_reached or stop.is_set())
    )
    return Finished(judge(ended, limits, time.monotonic() - started), ended.left_files, repeatable)


def _not_started(error: GuestError, limits: Limits) -> Result:
    if error.errno != errno.ENOSPC:
        return Result(reason="setup", error=f"cannot start the program: {error}")
    cause = f"its files do not fit the disk limit of {limits.disk_mb} MB"
    return Result(reason="setup", error=f"cannot start the program: {cause}", limits_reached=("disk",))


def _mode(content: bytes) -> int:
    return 0o755 if content.startswith((b"#!", _ELF)) else 0o644


def _sent_with_command(files: Mapping[str, Payload]) -> tuple[tuple[str, int, bytes], ...]:
    """Return all of the files where they are few and small, and otherwise none."""
    if len(files) > _FILES_AT_ONCE or sum(map(len, files.values())) > _SMALL_BYTES:
        return ()
    small = tuple((path, _mode(data), data) for path, data in files.items() if isinstance(data, bytes))
    return small if len(small) == len(files) else ()


async def _place(machine: Machine, files: Mapping[str, Payload]) -> None:
    async def write(path: str) -> None:
        await machine.write_file(path, files[path], _mode(await start_of(files[path], len(_ELF))))

    paths = list(files)
    for start in range(0, len(paths), _FILES_AT_ONCE):
        await asyncio.gather(*map(write, paths[start : start + _FILES_AT_ONCE]))
