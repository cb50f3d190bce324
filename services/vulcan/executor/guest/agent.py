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

from . import channel, layout, linux, wire
from .channel import Channel, Result
from .execution import Execution
from .platforms import Platform
from .standby import Process

Request = dict[str, Any]
Send = Callable[[int, bytes], None]

_LONGEST_SLEEP_S = 3600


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
        self._execution: Execution | None = None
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
        due_s = self._execution.meter.due - time.monotonic() if self._execution else _LONGEST_SLEEP_S
        ready = dict(poller.poll(min(max(0, due_s), _LONGEST_SLEEP_S) * 1000))
        for descriptor in ready.keys() & owners.keys():
            if descriptor == owners[descriptor].sink:
                owners[descriptor].write()
            else:
                owners[descriptor].read(descriptor)
        if self._execution:
            self._execution.watch()
        if self._child_ended in ready:
            self._reap()
        if self._link in ready:
            self._receive()

    def _reap(self) -> None:
        os.read(self._child_ended, 4096)
        process = self._execution.process if self._execution else self._standby
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if process and process.pid == ended[0]:
                    process.status = ended[1]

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
        if isinstance(opened, Channel):
            self._channels[number] = opened
        else:
            send(wire.CLOSE, channel.encode(opened))

    def _close_finished(self) -> None:
        for number, each in list(self._channels.items()):
            if (result := each.result()) is not None:
                self._discard(number)
                self._outbox += wire.frame(number, wire.CLOSE, channel.encode(result))

    def _discard(self, number: int) -> None:
        closed = self._channels.pop(number)
        closed.close()
        if closed is self._execution:
            self._execution = None

    def _spawn(self, request: Request, waits: bool) -> Process:
        return Process(request["argv"], request["env"], request["cwd"], self._platform, waits)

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
            self._standby = self._spawn(request, waits=True)
            # The time that it takes to start is not the program's.
            return Channel(send, None, {self._standby.ready: wire.DATA})
        return {}

    def _do_exec(self, send: Send, request: Request) -> Channel:
        if self._execution or bool(self._standby) != request["standby"]:
            raise OSError(errno.EBUSY, "The machine runs one command at a time, its standby first")
        process, self._standby = self._standby or self._spawn(request, waits=False), None
        meter = self._platform.meter()
        process.launch(request["argv"], request["env"])
        self._execution = Execution(send, process, request["output_bytes"], meter)
        return self._execution

    def _do_write(self, send: Send, request: Request) -> Channel:
        with self._platform.as_user():
            if (parent := os.path.dirname(request["path"])) != layout.WORKSPACE:
                os.makedirs(parent, exist_ok=True)
            flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
            return Channel(send, channel.open_regular(request["path"], flags, request["mode"]), {})

    def _do_read(self, send: Send, request: Request) -> Channel:
        path = os.fsdecode(bytes.fromhex(request["path"]))
        with self._platform.as_user():
            return Channel(send, None, {channel.open_regular(path, os.O_RDONLY): wire.DATA})

    def _do_list(self, _: Send, request: Request) -> Result:
        return channel.list_files(request["path"], request["limit"])

    def _do_connect(self, send: Send, request: Request) -> Channel:
        return channel.Connection(send, request["port"])
