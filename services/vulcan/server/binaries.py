"""Finds a program: the one that a setting names, else a recent one on PATH, else the packaged one."""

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
_SET_PARENT_DEATH_SIGNAL = 1


class Missing(Exception):
    """Something is not installed or does not work. The message says what to do."""


class Binary(NamedTuple):
    path: Path
    version: str


async def or_missing(finding: Awaitable[T]) -> T | Missing:
    try:
        return await finding
    except Missing as error:
        return error


async def find(name: str, setting: str, configured: str, minimum: tuple[int, ...], packaged: Path) -> Binary:
    candidates = [shutil.which(configured)] if configured else [shutil.which(name), str(packaged)]
    for path in (Path(candidate).absolute() for candidate in candidates if candidate):
        if (version := await version_of(path)) >= minimum:
            return Binary(path, dotted(version))
    needed = f"{name} {dotted(minimum)} or later"
    if configured:
        raise Missing(f"{setting}={configured} is not {needed}")
    raise Missing(f"{needed} was not found: install it, or name it in {setting}")


async def version_of(path: Path) -> tuple[int, ...]:
    """Empty where it does not run."""
    found = re.search(r"\d+(\.\d+)+", await output(str(path), "--version") or "")
    return tuple(map(int, found[0].split("."))) if found else ()


async def output(*argv: str, env: Mapping[str, str] | None = None) -> str | None:
    """What a command prints, or None where it fails."""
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
    """A `preexec_fn` after which the child gets this signal when we end, even by SIGKILL."""
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()

    def arrange() -> None:
        prctl(_SET_PARENT_DEATH_SIGNAL, signal_number)
        if os.getppid() != parent:
            os._exit(1)

    return arrange


def package_directory(name: str) -> Path:
    """Where a Python package is, without importing it."""
    spec = importlib.util.find_spec(name)
    return Path(spec.origin).parent if spec and spec.origin else Path("/nonexistent", name)


def dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))
