"""Starting a program's process, which may be started early and wait to be told what to run."""

import _signal  # type: ignore[import-not-found]
import _socket
import contextlib
import fcntl
import json
import os
import site
import struct
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from . import linux, terminal, wire
from .platforms import IGNORED_BY_PYTHON, Platform, limit_resources

# A standby closes the second when it is ready, and then reads its arguments and environment from the first.
LAUNCH_DESCRIPTOR, READY_DESCRIPTOR = 3, 4
# These say here how a run has ended, before or instead of exiting. One that stays gets the next run's descriptors.
_RESIDENCE_DESCRIPTOR = 5
_RESIDENTS = ("@wasm", "node")
_CANNOT_EXECUTE, _NOT_FOUND = 126, 127
Launch = dict[str, Any]


class RunMain(BaseException):
    """Unwinds a forked child out of the agent, so that the interpreter runs main.py.

    Its arguments are directories of packages to add.
    """


def _run_main(launch: Launch) -> NoReturn:
    os.environ.update(launch["env"])
    sys.argv[1:] = launch["args"]
    sys.orig_argv += launch["args"]
    _signal.signal(_signal.SIGINT, _signal.default_int_handler)
    # At start-up the interpreter looked for an environment, but the warm parent has none.
    if site.USER_SITE and site.USER_SITE not in sys.path and os.path.isdir(site.USER_SITE):
        raise RunMain(site.USER_SITE)
    raise RunMain


# What a command of the form "@name" runs: code that is already loaded here.
ENTRIES: dict[str, Callable[[Launch], NoReturn]] = {"python": _run_main}
# The interpreter's memory, as the warm parent left it.
INHERITED: list[tuple[int, int]] = []


class Process:
    def __init__(self, request: dict[str, Any], platform: Platform, waits: bool) -> None:
        """With `waits` it is a standby, and the caller takes over `ready`."""
        self.argv: list[str] = request["argv"]
        self.has_terminal = bool(request.get("terminal"))
        self.status: int | None = None
        self.residence: int | None = None
        self.has_run = False
        self._ours: list[int] = []
        self._theirs: list[int] = []
        try:
            # The program must own them to open /dev/stdout and the like.
            with platform.as_user():
                self._open_terminal(*request["terminal"]) if self.has_terminal else self._open_pipes()
                if waits:
                    self._launch, self.ready = self._pipe(inward=True), self._pipe(inward=False)
                if waits and self.argv[0] in _RESIDENTS:
                    self.residence, theirs = (each.detach() for each in _socket.socketpair())
                    self._ours.append(self.residence)
                    self._theirs.append(theirs)
            self.pid = (not (waits or self.has_terminal) and self._spawn(request, platform)) or os.fork()
        except OSError:
            _close(self._ours + self._theirs)
            raise
        if self.pid == 0:
            self._start(request, platform)
        _close(self._theirs)

    def _spawn(self, request: dict[str, Any], platform: Platform) -> int | None:
        """After a failure a fork follows, whose child says what is wrong as a shell would."""
        with contextlib.suppress(OSError):
            if "PATH" not in request["env"]:
                return platform.spawn(self.argv, {**os.environ, **request["env"]}, request["cwd"], self._theirs)
        return None

    def _open_pipes(self) -> None:
        self.stdin = self._pipe(inward=True)
        self.outputs = {self._pipe(inward=False): kind for kind in (wire.DATA, wire.STDERR)}

    def _open_terminal(self, rows: int, columns: int) -> None:
        self.stdin, theirs = os.openpty()
        self._ours, self._theirs = [self.stdin, os.dup(self.stdin)], [theirs, os.dup(theirs), os.dup(theirs)]
        self.outputs = {self._ours[1]: wire.DATA}
        self.signals = self._pipe(inward=True)
        terminal.resize(self.stdin, rows, columns)

    def _pipe(self, *, inward: bool) -> int:
        ours, theirs = os.pipe()[:: -1 if inward else 1]
        self._ours.append(ours)
        self._theirs.append(theirs)
        return ours

    def _start(self, request: dict[str, Any], platform: Platform) -> NoReturn:
        try:
            _become(self._theirs, platform)
            if self.has_terminal:
                terminal.take(3)
            os.chdir(request["cwd"])
            if self.argv[0].startswith("@"):
                platform.settle()
                linux.own_pages([] if request.get("hurried") else INHERITED)
            _run(self.argv, request["env"])
        except OSError as error:
            os.write(2, f"{error.filename or self.argv[0]}: {error.strerror}\n".encode(errors="replace"))
            os._exit(_NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_EXECUTE)

    def discard(self) -> None:
        os.kill(self.pid, _signal.SIGKILL)
        _close([self.stdin, *self.outputs, self._launch])

    def launch(self, launch: Launch) -> None:
        try:
            if self.has_run:
                self._renew_pipes()
            self.has_run = True
            with open(self._launch, "wb") as pipe:
                pipe.write(json.dumps(launch).encode())
        except BrokenPipeError:
            pass  # It died; its exit status tells.

    def _renew_pipes(self) -> None:
        self._ours, self._theirs = [], []
        self._open_pipes()
        self._launch = self._pipe(inward=True)
        with _borrowed(self.residence or -1) as residence:
            try:
                residence.sendmsg([b"!"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("4i", *self._theirs))])
            finally:
                _close(self._theirs)


def stay(exit_code: int) -> Launch:
    """In a resident: say how this run has ended, and wait for the next."""
    with _borrowed(_RESIDENCE_DESCRIPTOR) as residence:
        residence.send(bytes([exit_code]))
        rights = residence.recvmsg(1, _socket.CMSG_SPACE(16))[1] or os._exit(1)
    # Only the standard ones have fixed places: any other number may be in another thread's use.
    *standard, launch = struct.unpack("4i", rights[0][2])
    for target, descriptor in enumerate(standard):
        os.dup2(descriptor, target)
    _close(standard)
    return _read_launch(launch)


def _read_launch(descriptor: int) -> Launch:
    with open(descriptor, "rb", buffering=0) as pipe:
        launch: Launch = json.loads(pipe.readall() or os._exit(1))
        return launch


@contextlib.contextmanager
def _borrowed(descriptor: int) -> Iterator[_socket.socket]:
    handle = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM, 0, descriptor)
    try:
        yield handle
    finally:
        handle.detach()


def _close(descriptors: list[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)


def _become(descriptors: list[int], platform: Platform) -> None:
    _signal.set_wakeup_fd(-1)
    _signal.signal(_signal.SIGCHLD, _signal.SIG_DFL)
    os.setsid()
    # One may have the number that an earlier one is to get.
    for target, descriptor in enumerate([fcntl.fcntl(each, fcntl.F_DUPFD, len(descriptors)) for each in descriptors]):
        os.dup2(descriptor, target)
    os.closerange(len(descriptors), 1 << 16)
    limit_resources()
    platform.enter()
    linux.drop_capabilities()
    linux.set_dumpable(True)


def _run(argv: list[str], env: dict[str, str]) -> NoReturn:
    if argv[0].startswith("@"):
        os.close(READY_DESCRIPTOR)
        ENTRIES[argv[0][1:]](_read_launch(LAUNCH_DESCRIPTOR))
    for number in IGNORED_BY_PYTHON:
        _signal.signal(number, _signal.SIG_DFL)
    try:
        os.execvpe(argv[0], argv, {**os.environ, **env})
    except OSError as error:
        raise OSError(error.errno, error.strerror, argv[0]) from None
