"""A machine's first process. It serves the host's requests until the host hangs up."""

import _signal  # type: ignore[import-not-found]
import contextlib
import errno
import json
import os
import select
import time
from collections.abc import Callable
from typing import Any

from . import channel, files, layout, linux, processes, wire
from .channel import Channel, Result
from .execution import MARK, Discard, Execution, OnTerminal, Resident, Shared, Sole
from .meters import Meter
from .platforms import Platform
from .standby import Process

Request = dict[str, Any]
Send = Callable[[int, bytes], None]

_LONGEST_SLEEP_S = 3600
_NEVER = float("inf")


class Agent:
    def __init__(self, link: int, platform: Platform) -> None:
        # It signals "every process", which is safe only as the first process of a machine.
        if os.getpid() != 1:
            raise SystemExit("the agent runs only inside a machine")
        self._link = link
        self._parser = wire.Parser()
        self._outbox = bytearray()
        self._channels: dict[int, Channel] = {}
        self._standby: Process | None = None
        self._meter: Meter | None = None
        self._shared = False
        self._unnumbered = 0
        self._platform = platform
        self._child_ended, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        linux.set_dumpable(False)
        os.umask(0o022)
        # The first process gets only the signals that it handles, so a program cannot end it.
        _signal.signal(_signal.SIGINT, _signal.SIG_DFL)
        _signal.signal(_signal.SIGCHLD, lambda *_: None)
        _signal.set_wakeup_fd(wake, warn_on_full_buffer=False)

    def run(self) -> None:
        with contextlib.suppress(ConnectionError, EOFError):
            while True:
                self._turn()
                self._close_finished()
                while self._outbox:
                    del self._outbox[: os.write(self._link, self._outbox)]

    def _turn(self) -> None:
        poller = select.poll()
        owners: dict[int, Channel] = {}
        for each in self._channels.values():
            for source in each.sources if each.credit else ():
                poller.register(source, select.POLLIN)
                owners[source] = each
            if each.sink is not None and each.unwritten:
                poller.register(each.sink, select.POLLOUT)
                owners[each.sink] = each
        poller.register(self._link, select.POLLIN)
        poller.register(self._child_ended, select.POLLIN)
        meter = self._meter if self._meter and self._meter.due < _NEVER and processes.exist() else None
        due_s = meter.due - time.monotonic() if meter else _LONGEST_SLEEP_S
        ready = dict(poller.poll(min(max(0, due_s), _LONGEST_SLEEP_S) * 1000))
        for descriptor in ready.keys() & owners.keys():
            if descriptor == owners[descriptor].sink:
                owners[descriptor].write()
            else:
                owners[descriptor].read(descriptor)
        if meter:
            meter.enforce(shared=self._shared)
        if self._child_ended in ready:
            self._reap()
        if self._link in ready:
            self._receive()

    def _reap(self) -> None:
        os.read(self._child_ended, 4096)
        started = {process.pid: process for process in (*self._running(), self._standby) if process}
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] in started:
                    started[ended[0]].status = ended[1]
        # The host must not give this machine another run.
        if self._standby and self._standby.has_run and self._standby.status is not None:
            raise EOFError

    def _running(self) -> list[Process]:
        return [each.process for each in self._channels.values() if isinstance(each, Execution)]

    def _receive(self) -> None:
        data = os.read(self._link, wire.PIECE_BYTES * 2)
        if not data:
            raise EOFError
        for number, kind, payload in self._parser.feed(data):
            if kind == wire.OPEN:
                self._open(number, json.loads(payload))
            elif number in self._channels and kind == wire.CLOSE:
                self._discard(number)
            elif number in self._channels:
                self._channels[number].receive(kind, payload)

    def _open(self, number: int, request: Request) -> None:
        def send(kind: int, payload: bytes) -> None:
            self._outbox += wire.frame(number, kind, payload)

        try:
            opened = getattr(self, f"_do_{request['op']}")(send, request)
        except OSError as error:
            opened = channel.failure(error)
        except RecursionError:
            opened = channel.failure(OSError(errno.ELOOP, "The directories are nested too deeply"))
        if isinstance(opened, Channel):
            self._channels[number] = opened
        else:
            send(wire.CLOSE, channel.encode(opened))

    def _close_finished(self) -> None:
        for number, each in list(self._channels.items()):
            if (result := each.result()) is not None:
                self._discard(number)
                self._outbox += wire.frame(number, wire.CLOSE, channel.encode(result)) if number > 0 else b""

    def _discard(self, number: int) -> None:
        (ended := self._channels.pop(number)).close()
        if isinstance(ended, Resident) and ended.stays:
            self._standby = ended.process

    def _keep_draining(self, sources: dict[int, int]) -> None:
        self._unnumbered -= 1
        self._channels[self._unnumbered] = Discard(lambda *_: None, None, sources)

    def _do_ping(self, _: Send, request: Request) -> Result:
        self._platform.settle()
        return {}

    def _do_prepare(self, send: Send, request: Request) -> Result | Channel:
        self._platform.prepare(request)
        # A restored microVM is prepared again, and may have the wrong standby.
        if self._standby and self._standby.argv != request["argv"]:
            self._standby.discard()
            self._standby = None
        if request["argv"] and not self._standby:
            self._standby = Process(request, self._platform, waits=True)
            # The time that it takes to start is not the program's.
            return Channel(send, None, {self._standby.ready: wire.DATA})
        return {}

    def _do_exec(self, send: Send, request: Request) -> Channel:
        if self._running() or bool(self._standby) != request["standby"]:
            raise OSError(errno.EBUSY, "The machine runs one program at a time, its standby first")
        for path, mode, content in request["files"]:
            with open(self._create(path, mode), "wb") as file:
                file.write(bytes.fromhex(content))
        process, self._standby = self._standby or Process(request, self._platform, waits=False), None
        self._meter, self._shared = self._platform.meter(), False
        if request["standby"]:
            process.launch({"args": request["argv"], "env": request["env"], "stay": request["stay"]})
        # The agent's own meters count a process only once it has ended.
        if not process.residence or type(self._meter) is not Meter:
            return Sole(send, process, request["output_bytes"], self._meter)
        return Resident(send, process, request["output_bytes"], self._meter, may_stay=request["stay"])

    def _do_share(self, send: Send, request: Request) -> Channel:
        if not (self._meter and self._shared):
            self._meter, self._shared = self._platform.meter(), True
        mark = request["env"][MARK] = os.urandom(8).hex()
        process = Process(request, self._platform, waits=False)
        started = (OnTerminal if process.has_terminal else Shared)(send, process, request["output_bytes"], self._meter)
        if isinstance(started, OnTerminal):
            started.keys_signal = self._platform.terminal_keys_signal
        started.mark, started.keep_draining = f"{MARK}={mark}".encode(), self._keep_draining
        return started

    def _do_signal(self, _: Send, request: Request) -> Result:
        processes.send(-1, request["number"])
        return {}

    def _do_memory(self, _: Send, request: Request) -> Result:
        return {"bytes": sum(each.resident_bytes for each in processes.living())}

    def _do_write(self, send: Send, request: Request) -> Channel:
        return Channel(send, self._create(request["path"], request["mode"]), {})

    def _create(self, path: str, mode: int) -> int:
        with self._platform.as_user():
            if (parent := os.path.dirname(path)) != layout.WORKSPACE:
                os.makedirs(parent, exist_ok=True)
            return channel.open_regular(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)

    def _do_read(self, send: Send, request: Request) -> Channel:
        with self._platform.as_user():
            return Channel(send, None, {channel.open_regular(files.path_in(request), os.O_RDONLY): wire.DATA})

    def _do_upload(self, send: Send, request: Request) -> Channel:
        with self._platform.as_user():
            return files.Upload(send, files.path_in(request), request["append"], self._platform)

    def _do_stat(self, _: Send, request: Request) -> Result:
        with self._platform.as_user():
            return files.describe(files.path_in(request))

    def _do_browse(self, _: Send, request: Request) -> Result:
        root, after = files.path_in(request), files.path_in(request, "after")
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
        return channel.list_files(request["path"], request["limit"])

    def _do_connect(self, send: Send, request: Request) -> Channel:
        return channel.Connection(send, request["port"])
