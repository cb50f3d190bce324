"""Asks a user's checker whether an output is right, by the convention of testlib.

The checker gets the paths of the input, of the program's output and of the expected output as its arguments. It accepts
the output by exiting with 0, and rejects it with 1 or 2. Any other end is a failure of the checker's own.
"""

import asyncio
import dataclasses
from typing import NamedTuple

from msgspec.structs import replace

from vulcan.buffering.spool import Payload
from vulcan.executor.attempts.judging.capture import Excerpts
from vulcan.executor.attempts.launch import Launch
from vulcan.executor.backends.pool import Pool
from vulcan.secrets.masking import Masker
from vulcan.server.settings import Settings
from vulcan.tasks import Stopped
from vulcan_events.program import Limits

_PATHS = ("/tmp/input", "/tmp/output", "/tmp/expected")
_REJECTIONS = (1, 2)
_MESSAGE_BYTES = 500
# A checker may hold each file in memory a few times over, beside the file itself.
_MEMORY_PER_FILE_BYTE = 4


class CheckerFailed(Exception):
    """The checker has neither accepted an output nor rejected it."""


class Opinion(NamedTuple):
    is_accepted: bool
    message: str


def checker_limits(settings: Settings, files_bytes: int) -> Limits:
    """Return the operator's default limits, with more room if a checker's three files can be this large together."""
    usual = settings.default_limits()
    files_mb = (files_bytes >> 20) + 1
    if files_mb <= usual.disk_mb // _MEMORY_PER_FILE_BYTE:
        return usual
    mem_mb = min(usual.mem_mb + _MEMORY_PER_FILE_BYTE * files_mb, settings.max_mem_mb)
    return replace(usual, mem_mb=mem_mb, disk_mb=usual.disk_mb + files_mb)


class ReadyChecker:
    """A checker that has been built. Each question starts a fresh machine, so one case cannot sway the next."""

    def __init__(self, launch: Launch, pool: Pool, masker: Masker | None) -> None:
        self._launch = launch
        self._pool = pool
        self._masker = masker

    async def ask(self, given: Payload, got: Payload, expected: Payload, stop: asyncio.Event) -> Opinion:
        """Return its opinion of the output `got`. Raise CheckerFailed if it has none, or Stopped."""
        step = self._launch.step
        files = dict(zip(_PATHS, (given, got, expected), strict=True))
        step = step._replace(files={**step.files, **files}, argv=(*step.argv, *_PATHS))
        words = Excerpts(_MESSAGE_BYTES, self._masker)
        finished = await dataclasses.replace(self._launch, step=step).run_judged(self._pool, words.write, stop)
        if stop.is_set():
            raise Stopped
        result = finished.result
        words.close(cut_short=result.signal is not None)
        message = b"\n".join(words.streams.values()).decode(errors="replace").strip()
        if result.reason is None:
            return Opinion(is_accepted=True, message=message)
        if result.reason == "exit" and result.exit_code in _REJECTIONS:
            return Opinion(is_accepted=False, message=message or "the checker rejected the output")
        raise CheckerFailed(f"{result.error}: {message}" if message else result.error)
