"""Runs the host's tools that prepare images and environments."""

import asyncio
import shutil
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from vulcan.server.binaries import Missing, dying_with_us

# It gets each line that tells a person how some long work is going.
Progress = Callable[[str], None]

_MAX_LINE_BYTES = 16 << 20
# What a tool prints about an image is up to the image, so an error quotes only the end.
_QUOTED_LINES = 5
_QUOTED_CHARACTERS = 1000


class SetupFailed(Exception):
    """Something that a workload needs could not be prepared. The message says why."""


def require(name: str, package: str) -> Path:
    """Return the path of a tool, or raise Missing with the Debian package to install."""
    # An ordinary user's PATH lacks the sbin directories.
    for search_path in (None, "/usr/sbin:/sbin"):
        if found := shutil.which(name, path=search_path):
            return Path(found)
    raise Missing(f"{name} is not installed (Debian: apt install {package})")


async def run(
    what: str, *argv: str | Path, env: Mapping[str, str] | None = None, progress: Progress | None = None
) -> None:
    """Run a tool to its end. If it fails, raise SetupFailed with "cannot <what>" and the end of what it printed."""
    process = await asyncio.create_subprocess_exec(
        *argv,
        env=env,
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        preexec_fn=dying_with_us(),
        limit=_MAX_LINE_BYTES,
    )
    assert process.stdout
    last_lines = deque[str](maxlen=_QUOTED_LINES)
    try:
        async for raw_line in process.stdout:
            line = raw_line.decode(errors="replace")
            last_lines.append(line)
            if progress:
                progress(line.rstrip())
            # Lines that are already buffered arrive without a pause, and a flood of them would hold the event loop.
            await asyncio.sleep(0)
        if await process.wait() != 0:
            quoted = "".join(last_lines).strip()[-_QUOTED_CHARACTERS:]
            raise SetupFailed(f"cannot {what}: {quoted}")
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
