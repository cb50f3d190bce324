"""A machine's first process. It serves the host's requests until the host hangs up.

The agent has one thread, which runs a loop around poll(). In each turn it moves data for the open channels, lets the
meter take a sample, reaps the children that have ended, and reads the host's frames. It then closes the channels whose
work is done, and writes out all that it has to say.

A request names an operation, which the method `_do_<operation>` carries out. That returns either a result, which closes
the request's channel at once, or a `Channel`, which the loop serves until it has a result.

A machine is used in one of two ways. With `exec` one program has it alone, and every process ends with that program.
With `share` any number of commands run side by side, as in a sandbox.
"""

import _signal  # type: ignore[import-not-found]
import contextlib
import errno
import json
import os
import select
import time

from . import channel, files, layout, linux, processes, wire
from .channel import Channel, Send
from .cores import ALL_CORES, Cores
from .execution import MARK_VARIABLE, Discard, Execution, OnTerminal, SelfReporting, Shared, Sole
from .meters import NEVER, Meter
from .platforms import Platform
from .standby import Process
from .wire import Request, Result

_LONGEST_SLEEP_S = 3600
_LINK_READ_BYTES = 2 * wire.PIECE_BYTES
_WAKEUP_READ_BYTES = 4096


class Agent:
    def __init__(self, link: int, platform: Platform) -> None:
        # It signals "every process", which is safe only as the first process of a machine.
        if os.getpid() != 1:
            raise SystemExit("the agent runs only inside a machine")
        self._link = link
        self._platform = platform
        self._parser = wire.Parser()
        self._outbox = bytearray()
        # The host numbers its channels upwards from 1. The agent's own have negative numbers.
        self._channels: dict[int, Channel] = {}
        self._last_own_number = 0
        self._standby: Process | None = None
        self._meter: Meter | None = None
        self._is_shared = False
        # `prepare` says how many there are.
        self._cores = Cores(ALL_CORES, are_real=False)
        # SIGCHLD writes to this pipe, and so wakes the loop.
        self._child_ended, wakeup = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        linux.set_dumpable(allowed=False)
        os.umask(0o022)
        # The first process gets only the signals that it handles, so a program cannot end it.
        _signal.signal(_signal.SIGINT, _signal.SIG_DFL)
        _signal.signal(_signal.SIGCHLD, lambda *_: None)
        _signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)

    def run(self) -> None:
        """Serve the host, and return when the machine is to end."""
        with contextlib.suppress(ConnectionError, EOFError):
            while True:
                self._turn()
                self._close_finished()
                while self._outbox:
                    count = os.write(self._link, self._outbox)
                    del self._outbox[:count]

    def _turn(self) -> None:
        poller = select.poll()
        owners = self._watch_channels(poller)
        poller.register(self._link, select.POLLIN)
        poller.register(self._child_ended, select.POLLIN)
        meter = self._sampling_meter()
        due = meter.due if meter else NEVER
        if self._cores.due < due and processes.exist():
            due = self._cores.due
        sleep_s = min(max(0, due - time.monotonic()), _LONGEST_SLEEP_S)
        ready = dict(poller.poll(sleep_s * 1000))
        for descriptor in ready.keys() & owners.keys():
            owner = owners[descriptor]
            if descriptor == owner.sink:
                owner.write()
            else:
                owner.read(descriptor)
        if meter:
            meter.enforce(shared=self._is_shared)
        self._cores.review()
        if self._child_ended in ready:
            self._reap()
        if self._link in ready:
            self._receive()

    def _watch_channels(self, poller: "select.poll") -> dict[int, Channel]:
        """Register each descriptor that a channel could now use, and return the channels by those descriptors."""
        owners: dict[int, Channel] = {}
        for each in self._channels.values():
            if each.credit:
                for source in each.sources:
                    poller.register(source, select.POLLIN)
                    owners[source] = each
            if each.sink is not None and each.unwritten:
                poller.register(each.sink, select.POLLOUT)
                owners[each.sink] = each
        return owners

    def _sampling_meter(self) -> Meter | None:
        """Return the meter, if it takes samples and there is a process to sample."""
        if self._meter and self._meter.due < NEVER and processes.exist():
            return self._meter
        return None

    def _reap(self) -> None:
        """Wait for every child that has ended, orphans included, and note the status of those that the agent began."""
        os.read(self._child_ended, _WAKEUP_READ_BYTES)
        started = {process.pid: process for process in self._running()}
        if self._standby:
            started[self._standby.pid] = self._standby
        with contextlib.suppress(ChildProcessError):
            while True:
                pid, status = os.waitpid(-1, os.WNOHANG)
                if pid == 0:
                    break
                if pid in started:
                    started[pid].status = status
        # A standby that had stayed has died. The machine ends, so that the host does not reuse it.
        if self._standby and self._standby.has_run and self._standby.status is not None:
            raise EOFError

    def _running(self) -> list[Process]:
        return [each.process for each in self._channels.values() if isinstance(each, Execution)]

    def _receive(self) -> None:
        data = os.read(self._link, _LINK_READ_BYTES)
        if not data:
            raise EOFError
        for number, kind, payload in self._parser.feed(data):
            if kind == wire.OPEN:
                self._open(number, json.loads(payload))
            elif number not in self._channels:
                continue  # The frame has crossed the channel's result on the link.
            elif kind == wire.CLOSE:
                self._close(number)
            else:
                self._channels[number].receive(kind, payload)

    def _open(self, number: int, request: Request) -> None:
        def send(kind: int, payload: bytes) -> None:
            self._outbox += wire.frame(number, kind, payload)

        operation = getattr(self, f"_do_{request['op']}")
        try:
            outcome = operation(send, request)
        except OSError as error:
            outcome = channel.failure(error)
        except RecursionError:
            outcome = channel.failure(OSError(errno.ELOOP, "The directories are nested too deeply"))
        if isinstance(outcome, Channel):
            self._channels[number] = outcome
        else:
            send(wire.CLOSE, channel.encode(outcome))

    def _close_finished(self) -> None:
        for number, each in list(self._channels.items()):
            result = each.result()
            if result is None:
                continue
            self._close(number)
            if isinstance(each, Sole) and self._cores.wanted_more:
                result["limits_reached"] = [*result.get("limits_reached", ()), "cpu"]
            if number > 0:
                self._outbox += wire.frame(number, wire.CLOSE, channel.encode(result))

    def _close(self, number: int) -> None:
        ended = self._channels.pop(number)
        ended.close()
        if isinstance(ended, SelfReporting) and ended.stays:
            self._standby = ended.process

    def _keep_draining(self, sources: dict[int, int]) -> None:
        """Take over the pipes of an ended command, and read them to their end on a channel of the agent's own."""
        self._last_own_number -= 1
        self._channels[self._last_own_number] = Discard(sources)

    # The operations on the machine and its processes follow.

    def _do_ping(self, _: Send, request: Request) -> Result:
        self._platform.settle()
        return {}

    def _do_prepare(self, send: Send, request: Request) -> Result | Channel:
        self._platform.prepare(request)
        self._cores = self._platform.cores()
        # A restored microVM is prepared again, and may have the wrong standby.
        if self._standby and self._standby.argv != request["argv"]:
            self._standby.discard()
            self._standby = None
        if request["argv"] and not self._standby:
            self._standby = self._start(request, is_standby=True)
            # The answer waits until the standby is ready, so that its start does not count as the program's time.
            return Channel(send, sink=None, sources={self._standby.ready_pipe: wire.DATA})
        return {}

    def _do_exec(self, send: Send, request: Request) -> Channel:
        has_standby = self._standby is not None
        if self._running() or has_standby != request["standby"]:
            raise OSError(errno.EBUSY, "The machine runs one program at a time, its standby first")
        for path, mode, content in request["files"]:
            with open(self._create(path, mode), "wb") as file:
                file.write(bytes.fromhex(content))
        self._cores.begin()
        process = self._standby or self._start(request, is_standby=False)
        self._standby = None
        self._meter = self._platform.meter()
        self._is_shared = False
        if has_standby:
            launch = {"args": request["argv"], "env": request["env"], "stay": request["stay"]}
            process.launch({**launch, "stdin_file": request["stdin_file"]})
        # The agent's own meters count a process only once it has ended, so with them the agent must wait for that.
        if process.report_socket is not None and self._meter.host_measures:
            return SelfReporting(send, process, request["output_bytes"], self._meter, may_stay=request["stay"])
        return Sole(send, process, request["output_bytes"], self._meter)

    def _do_share(self, send: Send, request: Request) -> Channel:
        if self._meter is None or not self._is_shared:
            self._meter = self._platform.meter()
            self._is_shared = True
        request["env"][MARK_VARIABLE] = os.urandom(8).hex()
        mark = f"{MARK_VARIABLE}={request['env'][MARK_VARIABLE]}".encode()
        self._cores.begin()
        process = self._start(request, is_standby=False)
        if process.has_terminal:
            keys_signal = self._platform.terminal_keys_signal
            return OnTerminal(send, process, request["output_bytes"], self._meter, mark, keys_signal=keys_signal)
        return Shared(send, process, request["output_bytes"], self._meter, mark, self._keep_draining)

    def _start(self, request: Request, *, is_standby: bool) -> Process:
        with self._cores.inherited():
            return Process(request, self._platform, is_standby=is_standby)

    def _do_signal(self, _: Send, request: Request) -> Result:
        processes.send(processes.EVERY_PROCESS, request["number"])
        return {}

    def _do_memory(self, _: Send, request: Request) -> Result:
        return {"bytes": sum(each.resident_bytes for each in processes.living())}

    def _do_connect(self, send: Send, request: Request) -> Channel:
        return channel.Connection(send, request["port"])

    # The operations on files follow.

    def _do_write(self, send: Send, request: Request) -> Channel:
        return Channel(send, sink=self._create(request["path"], request["mode"]), sources={})

    def _do_read(self, send: Send, request: Request) -> Channel:
        with self._platform.as_user():
            source = files.open_regular(files.path_in(request), os.O_RDONLY)
            return Channel(send, sink=None, sources={source: wire.DATA})

    def _do_upload(self, send: Send, request: Request) -> Channel:
        with self._platform.as_user():
            return files.Upload(send, files.path_in(request), self._platform, append=request["append"])

    def _do_stat(self, _: Send, request: Request) -> Result:
        with self._platform.as_user():
            return files.describe(files.path_in(request))

    def _do_browse(self, _: Send, request: Request) -> Result:
        root = files.path_in(request)
        after = files.path_in(request, "after")
        with self._platform.as_user():
            return files.list_directory(root, after, request["limit"], recursive=request["recursive"])

    def _do_mkdir(self, _: Send, request: Request) -> Result:
        with self._platform.as_user():
            return {"created": files.make_directory(files.path_in(request), parents=request["parents"])}

    def _do_remove(self, _: Send, request: Request) -> Result:
        with self._platform.as_user():
            files.remove(files.path_in(request), recursive=request["recursive"])
        return {}

    def _do_list(self, _: Send, request: Request) -> Result:
        return {"files": files.list_regular_files(request["path"], request["limit"])}

    def _create(self, path: str, mode: int) -> int:
        """Create or empty a file of the program's, with any directories above it, and return its descriptor."""
        with self._platform.as_user():
            parent = os.path.dirname(path)
            if parent != layout.WORKSPACE:
                os.makedirs(parent, exist_ok=True)
            return files.open_regular(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)
