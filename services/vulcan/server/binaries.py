"""Finds the external programs that Vulcan needs, and helps to start them."""

import asyncio
import ctypes
import importlib.util
import os
import re
import shutil
import signal
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")
_ANSWER_TIMEOUT_S = 20
_VERSION = re.compile(r"\d+(\.\d+)+")
_PR_SET_PDEATHSIG = 1


class Missing(Exception):
    """Something is not installed or does not work. The message says what to do."""


class Binary(NamedTuple):
    path: Path
    version: str


async def or_missing(finding: Awaitable[T]) -> T | Missing:
    """Return the result of `finding`, or the Missing that it raises."""
    try:
        return await finding
    except Missing as error:
        return error


async def find(name: str, setting: str, configured: str, minimum: tuple[int, ...], packaged: Path) -> Binary:
    """Return the program `name`, of version `minimum` or later, or raise Missing.

    `configured` is the value of the setting that is called `setting`. If it names a program, only that one is tried.
    Otherwise the one on PATH is preferred to the `packaged` one.
    """
    candidates = [shutil.which(configured)] if configured else [shutil.which(name), str(packaged)]
    for candidate in candidates:
        if not candidate:
            continue
        path = Path(candidate).absolute()
        version = await version_of(path)
        if version >= minimum:
            return Binary(path, dotted(version))
    needed = f"{name} {dotted(minimum)} or later"
    if configured:
        raise Missing(f"{setting}={configured} is not {needed}")
    raise Missing(f"{needed} was not found: install it, or name it in {setting}")


async def version_of(path: Path) -> tuple[int, ...]:
    """Return the version that a program prints for `--version`, or () if it does not run or prints none."""
    printed = await output(str(path), "--version")
    found = _VERSION.search(printed or "")
    if not found:
        return ()
    return tuple(int(number) for number in found[0].split("."))


async def output(*argv: str, env: Mapping[str, str] | None = None) -> str | None:
    """Run a command and return what it prints, or None if it fails or takes too long."""
    null = asyncio.subprocess.DEVNULL
    try:
        process = await asyncio.create_subprocess_exec(
            *argv, env=env, stdin=null, stdout=asyncio.subprocess.PIPE, stderr=null
        )
    except OSError:
        return None
    try:
        printed, _ = await asyncio.wait_for(process.communicate(), _ANSWER_TIMEOUT_S)
    except TimeoutError:
        return None
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    return None if process.returncode else printed.decode(errors="replace")


def dying_with_us(signal_number: int = signal.SIGKILL) -> Callable[[], None]:
    """Return a `preexec_fn` after which the child gets the signal when this process ends, even by SIGKILL."""
    prctl = ctypes.CDLL(None).prctl
    parent = os.getpid()

    def arrange() -> None:
        prctl(_PR_SET_PDEATHSIG, signal_number)
        # No signal comes if the parent has already ended.
        if os.getppid() != parent:
            os._exit(1)

    return arrange


def package_directory(name: str) -> Path:
    """Return a Python package's directory without importing it, or a path that does not exist if it has none."""
    spec = importlib.util.find_spec(name)
    if spec and spec.origin:
        return Path(spec.origin).parent
    return Path("/nonexistent", name)


def dotted(version: tuple[int, ...]) -> str:
    """Return a version as text, such as "2.12"."""
    return ".".join(map(str, version))
