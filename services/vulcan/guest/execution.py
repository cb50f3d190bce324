"""The channels of running commands. They differ in what ends with the command, and in how its end is known."""

import _signal  # type: ignore[import-not-found]
import contextlib
import os
from collections.abc import Callable

from . import layout, processes, terminal, wire
from .channel import Channel, Send
from .meters import Meter
from .standby import Process
from .wire import Result

# Each shared command has a value of its own in this variable, by which its descendants can be found.
MARK_VARIABLE = "SANDBOX_EXEC"
# A command's pipes cannot hold more than this. What comes after that was written after the command's end.
_LEFT_IN_PIPES_BYTES = 2 << 20
# Among a channel's sources, this stands in place of a kind of frame for the socket on which a standby reports.
_REPORT = -1


class Execution(Channel):
    """A channel whose sink is a process's stdin, and whose sources are its stdout and stderr."""

    def __init__(self, send: Send, process: Process, output_bytes: int, meter: Meter) -> None:
        super().__init__(send, sink=process.stdin, sources=process.outputs)
        self.process = process
        self._meter = meter
        self._allowance_bytes = {wire.DATA: output_bytes, wire.STDERR: output_bytes}
        self._left_in_pipes_bytes = _LEFT_IN_PIPES_BYTES

    def forward(self, kind: int, data: bytes) -> None:
        if self.process.status is not None:
            self._left_in_pipes_bytes -= len(data)
        # A flood is dropped here, at the machine's own expense.
        allowed = data[: self._allowance_bytes[kind]]
        if allowed:
            self._allowance_bytes[kind] -= len(allowed)
            super().forward(kind, allowed)

    def _drain(self) -> bool:
        """Forward what is left in the pipes. Return whether all that was written before the command's end is sent."""
        for source in list(self.sources):
            while source in self.sources and self._left_in_pipes_bytes > 0:
                if not self.read(source):
                    break
        # Without credit, a pipe that is still open may have more to give.
        return self.credit != 0 or not self.sources


class Sole(Execution):
    """A program that has the machine to itself. When it ends, so does every process that it started."""

    _has_ended_all = False

    def receive(self, kind: int, payload: bytes) -> None:
        if kind == wire.KILL:
            processes.kill_everything()
        else:
            super().receive(kind, payload)

    def result(self) -> Result | None:
        if self.process.status is None:
            return None
        self._end_all_processes()
        if not self._drain():
            return None
        return self._full_result(os.waitstatus_to_exitcode(self.process.status))

    def close(self) -> None:
        self._end_all_processes()
        super().close()

    def _end_all_processes(self) -> None:
        if self._has_ended_all:
            return
        self._has_ended_all = True
        # One last sample shows whether the program, with what it has left behind, had reached a limit.
        if processes.exist():
            self._meter.sample(just_ended=1)
        with contextlib.suppress(ChildProcessError):
            while True:
                processes.kill_everything()
                os.wait()

    def _full_result(self, status: int) -> Result:
        cpu_ms, peak_bytes, reached = self._meter.usage()
        if layout.scratch_is_full():
            reached.add("disk")
        return {
            "status": status,
            "cpu_ms": cpu_ms,
            "peak_bytes": peak_bytes,
            "limits_reached": sorted(reached),
            "left_files": _has_entries(layout.ARTIFACTS),
        }


class SelfReporting(Sole):
    """A program whose standby reports its exit code on a socket, so that the agent need not wait for the process.

    With `may_stay`, the process then stays to run the program again. Otherwise it is killed. If it ends without a
    report, it is treated like any other program.
    """

    def __init__(self, send: Send, process: Process, output_bytes: int, meter: Meter, *, may_stay: bool) -> None:
        assert process.report_socket is not None
        self._report_socket = process.report_socket
        self._reported_code: int | None = None
        self._may_stay = may_stay
        process.outputs[self._report_socket] = _REPORT
        super().__init__(send, process, output_bytes, meter)

    @property
    def stays(self) -> bool:
        """Return whether the run is over and the process waits for another."""
        return self._may_stay and self._reported_code is not None and self.process.status is None

    def forward(self, kind: int, data: bytes) -> None:
        if kind != _REPORT:
            super().forward(kind, data)
            return
        self._reported_code = data[0]
        # The socket is left open, since a process that stays gets its next run's descriptors through it.
        del self.sources[self._report_socket]
        if not self._may_stay:
            processes.kill_everything()

    def result(self) -> Result | None:
        died_while_staying = self._may_stay and self.process.status is not None
        if self._reported_code is None or died_while_staying:
            return super().result()
        if not self._drain():
            return None
        if self.stays:
            return {"status": self._reported_code, "stays": True}
        return self._full_result(self._reported_code)

    def close(self) -> None:
        if self._reported_code is None:
            super().close()
        else:
            # The process either stays or has been killed, and in neither case is it waited for.
            Channel.close(self)


class _SideBySide(Execution):
    """One of a sandbox's commands. What it leaves in the background lives on, unless the command is killed."""

    def __init__(self, send: Send, process: Process, output_bytes: int, meter: Meter, mark: bytes) -> None:
        super().__init__(send, process, output_bytes, meter)
        # This is the command's entry for MARK_VARIABLE, as it appears in /proc/*/environ.
        self._mark = mark

    def receive(self, kind: int, payload: bytes) -> None:
        if kind == wire.KILL:
            processes.kill_tree(self.process.pid, self._mark)
        else:
            super().receive(kind, payload)

    def result(self) -> Result | None:
        if self.process.status is None or not self._drain():
            return None
        self._let_go_of_outputs()
        status = os.waitstatus_to_exitcode(self.process.status)
        return {"status": status, "oom_kills": self._meter.oom_kills() if status else 0}

    def _let_go_of_outputs(self) -> None:
        """Hand over any output that must stay open after the command's end. The rest is closed with the channel."""

    def _signal_group_if_running(self, number: int) -> None:
        if self.process.status is None:
            processes.send(-self.process.pid, number)


class Shared(_SideBySide):
    """A sandbox's command that runs on pipes."""

    def __init__(
        self,
        send: Send,
        process: Process,
        output_bytes: int,
        meter: Meter,
        mark: bytes,
        keep_draining: Callable[[dict[int, int]], None],
    ) -> None:
        super().__init__(send, process, output_bytes, meter, mark)
        self._keep_draining = keep_draining

    def close(self) -> None:
        self._signal_group_if_running(_signal.SIGKILL)
        super().close()

    def _let_go_of_outputs(self) -> None:
        # A process in the background still has these pipes, and would die if it wrote to a closed one.
        if self.sources:
            self._keep_draining(self.sources)
            self.sources = {}


class OnTerminal(_SideBySide):
    """A sandbox's command that runs on a terminal.

    `keys_signal` is False where the kernel sends no signal on Ctrl-C or on a change of size. The agent then does so.
    """

    def __init__(
        self, send: Send, process: Process, output_bytes: int, meter: Meter, mark: bytes, *, keys_signal: bool
    ) -> None:
        super().__init__(send, process, output_bytes, meter, mark)
        self._keys_signal = keys_signal

    def receive(self, kind: int, payload: bytes) -> None:
        if kind == wire.SIGNAL:
            self._signal_foreground(payload)
        elif kind == wire.RESIZE:
            self._resize(payload)
        elif kind == wire.DATA and not self._keys_signal and self.sink is not None:
            typed, numbers = terminal.take_out_keys(self.sink, payload)
            self._signal_foreground(numbers)
            super().receive(kind, typed)
        else:
            super().receive(kind, payload)

    def close(self) -> None:
        self._signal_foreground(bytes([_signal.SIGHUP]))
        os.close(self.process.signal_pipe)
        self._signal_group_if_running(_signal.SIGHUP)
        super().close()

    def _resize(self, payload: bytes) -> None:
        if self.sink is None:
            return
        rows, columns = wire.SIZE.unpack(payload)
        terminal.resize(self.sink, rows, columns)
        if not self._keys_signal:
            self._signal_foreground(bytes([_signal.SIGWINCH]))

    def _signal_foreground(self, numbers: bytes) -> None:
        with contextlib.suppress(OSError):
            os.set_blocking(self.process.signal_pipe, False)
            os.write(self.process.signal_pipe, numbers)


class Discard(Channel):
    """A channel of the agent's own, which reads pipes to their end and tells nobody."""

    def __init__(self, sources: dict[int, int]) -> None:
        super().__init__(send=lambda *_: None, sink=None, sources=sources)

    def forward(self, kind: int, data: bytes) -> None:
        pass


def _has_entries(directory: str) -> bool:
    try:
        with os.scandir(directory) as entries:
            return any(entries)
    except OSError:
        return False
