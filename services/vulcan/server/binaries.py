"""Finds the external programs that Vulcan needs, and helps to start them."""

import asyncio
import ctypes
import functools
import importlib.util
import logging
import os
import re
import shutil
import signal
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from contextlib import aclosing, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")
_ANSWER_TIMEOUT_S = 20
_QUOTED_CHARACTERS = 1000
_VERSION = re.compile(r"\d+(\.\d+)+")
_PR_SET_PDEATHSIG = 1

logger = logging.getLogger(__name__)


class Missing(Exception):
    """Something is not installed or does not work. The message says what to do."""


class Broken(Missing):
    """Something is installed, but failed when it was tried. The message has its own words."""


class Binary(NamedTuple):
    path: Path
    version: str


async def or_missing(finding: Awaitable[T]) -> T | Missing:
    """Return the result of `finding`, or the Missing that it raises."""
    try:
        return await finding
    except Missing as error:
        return error


def candidates(name: str, configured: str, *others: Path) -> list[Path]:
    """Return the programs that might be `name`, best first: each one on PATH, and then the `others` that exist.

    If the operator has `configured` a program, that is the only candidate.
    """
    if configured:
        found = [shutil.which(configured)]
    else:
        found = [shutil.which(name, path=directory) for directory in os.get_exec_path()]
        found += [shutil.which(path) for path in others]
    by_real_path: dict[str, Path] = {}
    for path in filter(None, found):
        by_real_path.setdefault(os.path.realpath(path), Path(path).absolute())
    return list(by_real_path.values())


async def suitable(
    paths: Iterable[Path], examine: Callable[[Path], Awaitable[T | None]], otherwise: str
) -> AsyncGenerator[T, None]:
    """Yield what `examine` makes of each candidate that suits. After the last, raise Missing with `otherwise`.

    `examine` returns None for a candidate that is too old, and raises Broken for one that does not run.
    """
    failures = []
    for path in paths:
        try:
            found = await examine(path)
        except Broken as error:
            _warn_once(str(error))
            failures.append(str(error))
            continue
        if found is not None:
            yield found
    if failures:
        raise Broken(f"{otherwise} ({'; '.join(failures)})")
    raise Missing(otherwise)


@functools.cache
def _warn_once(failure: str) -> None:
    logger.warning("a program of this host does not run", extra={"error": failure})


async def first(found: AsyncGenerator[T, None]) -> T:
    """Return the best of the suitable candidates, without examining the others. Raise Missing if none suits."""
    async with aclosing(found):
        return await anext(found)


async def every(found: AsyncGenerator[T, None]) -> list[T]:
    """Return all of the suitable candidates, best first."""
    suitable_ones = []
    with suppress(Missing):
        async for each in found:
            suitable_ones.append(each)
    return suitable_ones


def recent(
    name: str, setting: str, configured: str, minimum: tuple[int, ...], packaged: Path
) -> AsyncGenerator[Binary, None]:
    """Yield each program `name` of version `minimum` or later, with the `packaged` one last, and then raise Missing.

    `configured` is the value of the setting that is called `setting`.
    """

    async def examine(path: Path) -> Binary | None:
        version = await version_of(path)
        return Binary(path, dotted(version)) if version >= minimum else None

    needed = f"{name} {dotted(minimum)} or later"
    if configured:
        otherwise = f"{setting}={configured} is not {needed}"
    else:
        otherwise = f"{needed} was not found: install it, or name it in {setting}"
    return suitable(candidates(name, configured, packaged), examine, otherwise)


async def version_of(path: Path, *arguments: str) -> tuple[int, ...]:
    """Return the version that a program prints for these arguments, or else for `--version`.

    Return () if it prints none, and raise Broken if it fails.
    """
    found = _VERSION.search(await ask(str(path), *(arguments or ["--version"])))
    if not found:
        return ()
    return tuple(int(number) for number in found[0].split("."))


async def ask(*argv: str, env: Mapping[str, str] | None = None, timeout_s: float = _ANSWER_TIMEOUT_S) -> str:
    """Run a command and return what it prints. Raise Broken if it fails or takes too long."""
    pipe = asyncio.subprocess.PIPE
    try:
        process = await asyncio.create_subprocess_exec(
            *argv, env=env, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe
        )
    except OSError as error:
        raise Broken(f"cannot run {argv[0]}: {error.strerror}") from error
    try:
        printed, complaints = await asyncio.wait_for(process.communicate(), timeout_s)
    except TimeoutError:
        raise Broken(f"{argv[0]} did not answer within {timeout_s} s") from None
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    if process.returncode:
        raise Broken(quoting(f"{argv[0]} ended with status {process.returncode}", complaints))
    return printed.decode(errors="replace")


def quoting(failure: str, printed: bytes | bytearray) -> str:
    """Return the account of a failure, followed by the start of what the program printed, which names the cause."""
    words = " ".join(printed.decode(errors="replace").split())[:_QUOTED_CHARACTERS]
    return f"{failure}: {words}" if words else failure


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
