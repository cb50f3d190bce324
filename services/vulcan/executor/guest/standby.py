"""Starting a program's process, which may be started early and wait to be told what to run."""

import _signal  # type: ignore[import-not-found]
import json
import os
import resource
import site
import sys
from collections.abc import Callable
from typing import NoReturn

from . import linux
from .platforms import Platform

# A standby closes the second when it is ready, and then reads its arguments and environment from the first.
LAUNCH_DESCRIPTOR, READY_DESCRIPTOR = 3, 4
_OPEN_FILES = 4096
_CANNOT_EXECUTE, _NOT_FOUND = 126, 127


class RunMain(BaseException):
    """Unwinds a forked child out of the agent, so that the interpreter runs main.py.

    Its arguments are directories of packages to add.
    """


def _run_main() -> NoReturn:
    _signal.signal(_signal.SIGINT, _signal.default_int_handler)
    # At start-up the interpreter looked for an environment, but the warm parent has none.
    if site.USER_SITE and site.USER_SITE not in sys.path and os.path.isdir(site.USER_SITE):
        raise RunMain(site.USER_SITE)
    raise RunMain


# What a command of the form "@name" runs: code that is already loaded here.
ENTRIES: dict[str, Callable[[], NoReturn]] = {"python": _run_main}
# The interpreter's memory, as the warm parent left it.
INHERITED: list[tuple[int, int]] = []


class Process:
    def __init__(self, argv: list[str], env: dict[str, str], cwd: str, platform: Platform, waits: bool) -> None:
        """With `waits` it is a standby, and the caller takes over `ready`."""
        # The program must own them to open /dev/stdout and the like.
        with platform.as_user():
            stdin, self.stdin = os.pipe()
            self.stdout, stdout = os.pipe()
            self.stderr, stderr = os.pipe()
            launch, self._launch = os.pipe()
            self.ready, ready = os.pipe()
        self.argv = argv
        self.status: int | None = None
        self.pid = os.fork()
        if self.pid == 0:
            try:
                _become([stdin, stdout, stderr, *([launch, ready] if waits else [])], platform)
                os.chdir(cwd)
                if argv[0].startswith("@"):
                    platform.settle()
                _run(argv, env)
            except OSError as error:
                os.write(2, f"{error.filename or argv[0]}: {error.strerror}\n".encode())
                os._exit(_NOT_FOUND if isinstance(error, FileNotFoundError) else _CANNOT_EXECUTE)
        for descriptor in (stdin, stdout, stderr, launch, ready):
            os.close(descriptor)
        if not waits:
            os.close(self.ready)

    def discard(self) -> None:
        os.kill(self.pid, _signal.SIGKILL)
        for descriptor in (self.stdin, self.stdout, self.stderr, self._launch):
            os.close(descriptor)

    def launch(self, args: list[str], env: dict[str, str]) -> None:
        try:
            with open(self._launch, "wb") as pipe:
                pipe.write(json.dumps({"args": args, "env": env}).encode())
        except BrokenPipeError:
            pass  # It does not wait, or it died; its exit status tells.


def _become(descriptors: list[int], platform: Platform) -> None:
    _signal.set_wakeup_fd(-1)
    _signal.signal(_signal.SIGCHLD, _signal.SIG_DFL)
    os.setsid()
    for target, descriptor in enumerate(descriptors):
        os.dup2(descriptor, target)
    os.closerange(len(descriptors), 1 << 16)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    open_files = min(_OPEN_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    resource.setrlimit(resource.RLIMIT_NOFILE, (open_files, open_files))
    platform.enter()
    linux.drop_capabilities()
    linux.set_dumpable(True)


def _run(argv: list[str], env: dict[str, str]) -> NoReturn:
    if argv[0].startswith("@"):
        linux.own_pages(INHERITED)
        os.close(READY_DESCRIPTOR)
        with open(LAUNCH_DESCRIPTOR, "rb") as pipe:
            launch = json.loads(pipe.read() or os._exit(1))
        os.environ.update(launch["env"])
        sys.argv[1:] = launch["args"]
        sys.orig_argv += launch["args"]
        ENTRIES[argv[0][1:]]()
    # Python ignores these, and an ignored signal stays ignored across exec.
    for number in (_signal.SIGPIPE, _signal.SIGXFSZ):
        _signal.signal(number, _signal.SIG_DFL)
    try:
        os.execvpe(argv[0], argv, {**os.environ, **env})
    except OSError as error:
        raise OSError(error.errno, error.strerror, argv[0]) from None
