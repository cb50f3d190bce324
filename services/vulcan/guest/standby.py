"""Starts a program's process, either at once or early, as a standby.

A standby is started with its machine, before the program is known, so that the interpreter's start is not part of the
run. Beside the three standard descriptors it has these:

- It closes READY_DESCRIPTOR when it has done all that it can do ahead.
- It then reads a *launch* from LAUNCH_DESCRIPTOR, which is the program's arguments and environment as JSON. If that
  names a `stdin_file`, the standby opens the file in place of its stdin, and removes its name.
- Some standbys also have _REPORT_DESCRIPTOR, a socket on which they send the run's exit code before or instead of
  exiting. One that stays gets the next run's descriptors on the same socket.

A standby's command is either a real program that follows these rules, or "@name". The latter executes nothing: the
forked agent calls the function of that name in ENTRIES, whose code it has already loaded.
"""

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

from . import linux, script, terminal, wire
from .platforms import IGNORED_BY_PYTHON, Platform, limit_resources
from .wire import Request

Launch = dict[str, Any]

LAUNCH_DESCRIPTOR = 3
READY_DESCRIPTOR = 4
_REPORT_DESCRIPTOR = 5
# A command on a terminal is never a standby, and has the pipe for its signals in this place.
_SIGNAL_DESCRIPTOR = 3
# The standbys with these commands get _REPORT_DESCRIPTOR.
_SELF_REPORTING = ("@wasm", "node")
# A standby that stays is sent these for each run: stdin, stdout, stderr and the pipe of the launch.
_RUN_DESCRIPTORS = struct.Struct("4i")
# A shell ends with these codes when it cannot start a command.
_CANNOT_EXECUTE = 126
_NOT_FOUND = 127


class RunMain(BaseException):
    """Unwinds a forked child out of the agent, so that the interpreter runs the program's entry file.

    Its arguments are directories of packages to add.
    """


def _run_main(launch: Launch) -> NoReturn:
    """Run the Python program whose entry file is the launch's first argument."""
    entry = launch["args"][0]
    command = [sys.orig_argv[0], *launch["args"]]
    if entry != sys.argv[0] and not script.change(entry, INHERITED_REGIONS):
        _execute(command, launch["env"])
    os.environ.update(launch["env"])
    sys.argv[:] = launch["args"]
    sys.orig_argv[:] = command
    _signal.signal(_signal.SIGINT, _signal.default_int_handler)
    if launch["stdin_file"]:
        _renew_stdin()
    # At start-up the interpreter looked for an environment, but the warm parent has none.
    if site.USER_SITE and site.USER_SITE not in sys.path and os.path.isdir(site.USER_SITE):
        raise RunMain(site.USER_SITE)
    raise RunMain


def _renew_stdin() -> None:
    """Replace sys.stdin, which remembers that it was made for a pipe and cannot seek."""
    stdin = open(0, encoding=sys.stdin.encoding, errors=sys.stdin.errors, newline="\n", closefd=False)  # noqa: SIM115
    stdin.buffer.raw.name = "<stdin>"  # type: ignore[attr-defined]
    sys.stdin = sys.__stdin__ = stdin  # type: ignore[misc]


# A command of the form "@name" runs one of these.
ENTRIES: dict[str, Callable[[Launch], NoReturn]] = {"python": _run_main}
# These regions are the interpreter's memory, as the warm parent left it.
INHERITED_REGIONS: list[tuple[int, int]] = []


class Process:
    """A child of the agent, with the agent's ends of its pipes. Making one starts it.

    The caller takes over `stdin` and `outputs`, and also `ready_pipe` of a standby and `signal_pipe` of a command on a
    terminal.
    """

    def __init__(self, request: Request, platform: Platform, *, is_standby: bool) -> None:
        self.argv: list[str] = request["argv"]
        self.has_terminal = bool(request.get("terminal"))
        # The agent sets this to the wait status once it has reaped the process.
        self.status: int | None = None
        self.report_socket: int | None = None
        self.has_run = False
        self._ours: list[int] = []
        # The child gets these as its descriptors 0, 1, 2 and so on, so the order of opening them matters.
        self._theirs: list[int] = []
        try:
            # The program must own its pipes to open /dev/stdout and the like.
            with platform.as_user():
                self._open_descriptors(request, is_standby=is_standby)
            spawned_pid = None
            if not is_standby and not self.has_terminal:
                spawned_pid = self._try_to_spawn(request, platform)
            self.pid = spawned_pid or os.fork()
        except OSError:
            _close(self._ours + self._theirs)
            raise
        if self.pid == 0:
            self._run_in_child(request, platform)
        _close(self._theirs)

    def launch(self, launch: Launch) -> None:
        """Tell a standby to run its program. One that has stayed first gets new pipes."""
        try:
            if self.has_run:
                self._renew_pipes()
            self.has_run = True
            with open(self._launch_pipe, "wb") as pipe:
                pipe.write(json.dumps(launch).encode())
        except BrokenPipeError:
            pass  # It has died, as its exit status will tell.

    def discard(self) -> None:
        """Kill a standby that has not been launched."""
        os.kill(self.pid, _signal.SIGKILL)
        _close([self.stdin, *self.outputs, self._launch_pipe])

    def _open_descriptors(self, request: Request, *, is_standby: bool) -> None:
        if self.has_terminal:
            rows, columns = request["terminal"]
            self._open_terminal(rows, columns)
        else:
            self._open_standard_pipes()
        if request.get("stdin_file"):
            _take_file(request["stdin_file"], self._theirs[0])
        if not is_standby:
            return
        self._launch_pipe = self._pipe_to_child()
        self.ready_pipe = self._pipe_from_child()
        if self.argv[0] in _SELF_REPORTING:
            ours, theirs = _socket.socketpair()
            self.report_socket = ours.detach()
            self._ours.append(self.report_socket)
            self._theirs.append(theirs.detach())

    def _open_standard_pipes(self) -> None:
        self.stdin = self._pipe_to_child()
        stdout = self._pipe_from_child()
        stderr = self._pipe_from_child()
        self.outputs = {stdout: wire.DATA, stderr: wire.STDERR}

    def _open_terminal(self, rows: int, columns: int) -> None:
        self.stdin, theirs = os.openpty()
        output = os.dup(self.stdin)
        self.outputs = {output: wire.DATA}
        self._ours = [self.stdin, output]
        self._theirs = [theirs, os.dup(theirs), os.dup(theirs)]
        self.signal_pipe = self._pipe_to_child()
        terminal.resize(self.stdin, rows, columns)

    def _pipe_to_child(self) -> int:
        theirs, ours = os.pipe()
        self._ours.append(ours)
        self._theirs.append(theirs)
        return ours

    def _pipe_from_child(self) -> int:
        ours, theirs = os.pipe()
        self._ours.append(ours)
        self._theirs.append(theirs)
        return ours

    def _renew_pipes(self) -> None:
        assert self.report_socket is not None
        self._ours = []
        self._theirs = []
        self._open_standard_pipes()
        self._launch_pipe = self._pipe_to_child()
        with _as_socket(self.report_socket) as report_socket:
            try:
                rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, _RUN_DESCRIPTORS.pack(*self._theirs))
                report_socket.sendmsg([b"!"], [rights])
            finally:
                _close(self._theirs)

    def _try_to_spawn(self, request: Request, platform: Platform) -> int | None:
        """Start the command without copying the agent, and return its pid. Return None if it takes a fork.

        A fork also follows any failure, so that its child can say what is wrong as a shell would.
        """
        # posix_spawnp would look for the command on the agent's PATH, and not on the request's.
        if "PATH" in request["env"]:
            return None
        try:
            return platform.spawn(self.argv, {**os.environ, **request["env"]}, request["cwd"], self._theirs)
        except OSError:
            return None

    def _run_in_child(self, request: Request, platform: Platform) -> NoReturn:
        try:
            _leave_agent(self._theirs, platform)
            if self.has_terminal:
                terminal.take(_SIGNAL_DESCRIPTOR)
            os.chdir(request["cwd"])
            if self.argv[0].startswith("@"):
                platform.settle()
                if not request.get("hurried"):
                    linux.own_pages(INHERITED_REGIONS)
                _run_entry(self.argv[0].removeprefix("@"))
            _execute(self.argv, request["env"])
        except OSError as error:
            message = f"{error.filename or self.argv[0]}: {error.strerror}\n"
            os.write(2, message.encode(errors="replace"))
            os._exit(_NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_EXECUTE)


def stay(exit_code: int) -> Launch:
    """Report the end of this run from inside a standby. Wait for the next run, and return its launch."""
    with _as_socket(_REPORT_DESCRIPTOR) as report_socket:
        report_socket.send(bytes([exit_code]))
        _, rights, _, _ = report_socket.recvmsg(1, _socket.CMSG_SPACE(_RUN_DESCRIPTORS.size))
    if not rights:
        os._exit(1)
    _, _, packed_descriptors = rights[0]
    *standard, launch_pipe = _RUN_DESCRIPTORS.unpack(packed_descriptors)
    # Only the standard descriptors are moved to fixed places. Any other number may be in another thread's use.
    for target, descriptor in enumerate(standard):
        os.dup2(descriptor, target)
    _close(standard)
    return _read_launch(launch_pipe)


def _leave_agent(descriptors: list[int], platform: Platform) -> None:
    """Give up the agent's signal handling, session, descriptors and privileges, in a child that was just forked."""
    _signal.set_wakeup_fd(-1)
    _signal.signal(_signal.SIGCHLD, _signal.SIG_DFL)
    os.setsid()
    # They are first moved out of the way, because one may have the number that an earlier one is to get.
    moved = [fcntl.fcntl(each, fcntl.F_DUPFD, len(descriptors)) for each in descriptors]
    for target, descriptor in enumerate(moved):
        os.dup2(descriptor, target)
    os.closerange(len(descriptors), linux.DESCRIPTOR_CEILING)
    limit_resources()
    platform.enter()
    linux.drop_capabilities()
    linux.set_dumpable(allowed=True)


def _run_entry(name: str) -> NoReturn:
    os.close(READY_DESCRIPTOR)
    ENTRIES[name](_read_launch(LAUNCH_DESCRIPTOR))


def _execute(argv: list[str], env: dict[str, str]) -> NoReturn:
    for number in IGNORED_BY_PYTHON:
        _signal.signal(number, _signal.SIG_DFL)
    try:
        os.execvpe(argv[0], argv, {**os.environ, **env})
    except OSError as error:
        # The error is to name the command as it was given, and not a place on PATH that was tried.
        raise OSError(error.errno, error.strerror, argv[0]) from None


def _read_launch(descriptor: int) -> Launch:
    """Wait for a launch and return it. End the process if the agent closes the pipe without one."""
    with open(descriptor, "rb", buffering=0) as pipe:
        text = pipe.readall()
        if not text:
            os._exit(1)
    launch: Launch = json.loads(text)
    if launch["stdin_file"]:
        _take_file(launch["stdin_file"], 0)
    return launch


def _take_file(path: str, target: int) -> None:
    """Open a file for reading in place of the descriptor `target`, and remove its name."""
    descriptor = os.open(path, os.O_RDONLY)
    os.dup2(descriptor, target, inheritable=os.get_inheritable(target))
    os.close(descriptor)
    os.unlink(path)


@contextlib.contextmanager
def _as_socket(descriptor: int) -> Iterator[_socket.socket]:
    """Wrap a descriptor in a socket object for a while, and leave it open afterwards."""
    handle = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM, 0, descriptor)
    try:
        yield handle
    finally:
        handle.detach()


def _close(descriptors: list[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)
