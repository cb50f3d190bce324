"""The channel of a running command."""

import _signal  # type: ignore[import-not-found]
import contextlib
import os
from collections.abc import Callable

from . import layout, processes, terminal, wire
from .channel import Channel, Result
from .meters import Meter
from .standby import Process

MARK = "SANDBOX_EXEC"
# The most that a pipe can hold. What comes after that was written after the command's end.
_LEFT_IN_PIPES_BYTES = 2 << 20


class Execution(Channel):
    def __init__(self, send: Callable[[int, bytes], None], process: Process, output_bytes: int, meter: Meter) -> None:
        super().__init__(send, process.stdin, process.outputs)
        self.process = process
        self._meter = meter
        self._allowance = {wire.DATA: output_bytes, wire.STDERR: output_bytes}
        self._left_bytes = _LEFT_IN_PIPES_BYTES

    def forward(self, kind: int, data: bytes) -> None:
        self._left_bytes -= 0 if self.process.status is None else len(data)
        # A flood is dropped here, at the machine's own expense.
        if data := data[: self._allowance[kind]]:
            self._allowance[kind] -= len(data)
            super().forward(kind, data)

    def _drained(self) -> bool:
        """Whether all that was written before the command ended has been sent."""
        for source in list(self.sources):
            while source in self.sources and self._left_bytes > 0 and self.read(source):
                pass
        return bool(self.credit) or not self.sources


class Sole(Execution):
    """A program that has the machine to itself. When it ends, so does every process that it started."""

    _swept = False

    def receive(self, kind: int, payload: bytes) -> None:
        processes.kill_everything() if kind == wire.KILL else super().receive(kind, payload)

    def result(self) -> Result | None:
        if self.process.status is None:
            return None
        self._sweep()
        return self._report(self.process.status) if self._drained() else None

    def close(self) -> None:
        self._sweep()
        super().close()

    def _sweep(self) -> None:
        if self._swept:
            return
        self._swept = True
        if processes.exist():
            self._meter.over_memory(just_ended=1)
        with contextlib.suppress(ChildProcessError):
            while True:
                processes.kill_everything()
                os.wait()

    def _report(self, status: int) -> Result:
        cpu_ms, peak_bytes, reached = self._meter.usage()
        if layout.scratch_usage()[1]:
            reached.add("disk")
        return {
            "status": os.waitstatus_to_exitcode(status),
            "cpu_ms": cpu_ms,
            "peak_bytes": peak_bytes,
            "limits_reached": sorted(reached),
            "left_files": _has_entries(layout.ARTIFACTS),
        }


class Resident(Sole):
    """A program whose process says when it has ended. It may stay, to run it again; else it is killed."""

    _exit_code: int | None = None

    def __init__(
        self, send: Callable[[int, bytes], None], process: Process, output_bytes: int, meter: Meter, *, may_stay: bool
    ) -> None:
        process.outputs[process.residence or -1] = wire.CLOSE
        super().__init__(send, process, output_bytes, meter)
        self._may_stay = may_stay

    @property
    def stays(self) -> bool:
        return self._may_stay and self._exit_code is not None and self.process.status is None

    def forward(self, kind: int, data: bytes) -> None:
        if kind == wire.CLOSE:
            self._exit_code = data[0]
            del self.sources[self.process.residence or -1]
            if not self._may_stay:
                processes.kill_everything()
        else:
            super().forward(kind, data)

    def result(self) -> Result | None:
        if self._exit_code is None or (self._may_stay and not self.stays):
            return super().result()
        if not self._drained():
            return None
        return {"status": self._exit_code, "stays": True} if self.stays else self._report(self._exit_code << 8)

    def close(self) -> None:
        Channel.close(self) if self._exit_code is not None else super().close()


class Shared(Execution):
    """One of a sandbox's commands. What it leaves in the background lives on, unless it is killed."""

    mark = b""
    # Takes over the pipes that the background still writes to, where a closed one would end it.
    keep_draining: Callable[[dict[int, int]], None]

    def receive(self, kind: int, payload: bytes) -> None:
        processes.kill_tree(self.process.pid, self.mark) if kind == wire.KILL else super().receive(kind, payload)

    def result(self) -> Result | None:
        if self.process.status is None or not self._drained():
            return None
        if self.sources and not self.process.has_terminal:
            self.keep_draining(self.sources)
            self.sources = {}
        status = os.waitstatus_to_exitcode(self.process.status)
        return {"status": status, "oom_kills": self._meter.oom_kills() if status else 0}

    def close(self) -> None:
        if self.process.status is None:
            processes.send(-self.process.pid, _signal.SIGHUP if self.process.has_terminal else _signal.SIGKILL)
        super().close()


class OnTerminal(Shared):
    # False where the kernel does nothing on Ctrl-C.
    keys_signal = True

    def receive(self, kind: int, payload: bytes) -> None:
        if kind == wire.DATA and not self.keys_signal and self.sink is not None:
            payload, numbers = terminal.take_out_keys(self.sink, payload)
            self._signal(numbers)
        if kind == wire.SIGNAL:
            self._signal(payload)
        elif kind != wire.RESIZE:
            super().receive(kind, payload)
        elif self.sink is not None:
            terminal.resize(self.sink, *wire.SIZE.unpack(payload))
            self._signal(b"" if self.keys_signal else bytes([_signal.SIGWINCH]))

    def close(self) -> None:
        self._signal(bytes([_signal.SIGHUP]))
        os.close(self.process.signals)
        super().close()

    def _signal(self, numbers: bytes) -> None:
        with contextlib.suppress(OSError):
            os.set_blocking(self.process.signals, False)
            os.write(self.process.signals, numbers)


class Discard(Channel):
    """Reads pipes to their end, and tells nobody."""

    def forward(self, kind: int, data: bytes) -> None:
        pass


def _has_entries(directory: str) -> bool:
    try:
        with os.scandir(directory) as entries:
            return any(entries)
    except OSError:
        return False
