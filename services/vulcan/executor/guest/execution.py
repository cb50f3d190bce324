"""The channel of a running program. When the program ends, so does every process that it started."""

import _signal  # type: ignore[import-not-found]
import contextlib
import os
import time
from collections.abc import Callable

from . import layout, wire
from .channel import Channel, Result
from .meters import Meter
from .standby import Process


class Execution(Channel):
    def __init__(self, send: Callable[[int, bytes], None], process: Process, output_bytes: int, meter: Meter) -> None:
        super().__init__(send, process.stdin, {process.stdout: wire.DATA, process.stderr: wire.STDERR})
        self.process = process
        self.meter = meter
        self._allowance = {wire.DATA: output_bytes, wire.STDERR: output_bytes}
        self._swept = False

    def receive(self, kind: int, payload: bytes) -> None:
        if kind == wire.KILL:
            kill_everything()
        else:
            super().receive(kind, payload)

    def forward(self, kind: int, data: bytes) -> None:
        # A flood is dropped here, at the machine's own expense.
        if data := data[: self._allowance[kind]]:
            self._allowance[kind] -= len(data)
            super().forward(kind, data)

    def watch(self) -> None:
        if time.monotonic() >= self.meter.due and self.meter.over_memory():
            kill_everything()

    def result(self) -> Result | None:
        if self.process.status is None:
            return None
        if not self._swept:
            self._sweep()
        for source in list(self.sources):
            while source in self.sources and self.credit:
                if not self.read(source):
                    self.close_source(source)
        return None if self.sources else self._report(self.process.status)

    def close(self) -> None:
        if not self._swept:
            self._sweep()
        super().close()

    def _sweep(self) -> None:
        self._swept = True
        if _has_children():
            self.meter.over_memory(just_ended=1)
        with contextlib.suppress(ChildProcessError):
            while True:
                kill_everything()
                os.wait()

    def _report(self, status: int) -> Result:
        cpu_ms, peak_bytes, reached = self.meter.usage()
        if layout.scratch_usage()[1]:
            reached.add("disk")
        return {
            "status": os.waitstatus_to_exitcode(status),
            "cpu_ms": cpu_ms,
            "peak_bytes": peak_bytes,
            "limits_reached": sorted(reached),
            "left_files": _has_entries(layout.ARTIFACTS),
        }


def kill_everything() -> None:
    """Every process of the machine but the agent, which is its first."""
    with contextlib.suppress(ProcessLookupError):
        os.kill(-1, _signal.SIGKILL)


def _has_entries(directory: str) -> bool:
    try:
        with os.scandir(directory) as entries:
            return any(entries)
    except OSError:
        return False


def _has_children() -> bool:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True
