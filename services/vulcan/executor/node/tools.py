"""Running the host's tools that prepare images and environments."""

import asyncio
import shutil
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from vulcan.server.binaries import Missing, dying_with_us

Progress = Callable[[str], None]


class SetupFailed(Exception):
    """Something that a workload needs could not be prepared. The message says why."""


def require(name: str, package: str) -> Path:
    if found := shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin"):
        return Path(found)
    raise Missing(f"{name} is not installed (Debian: apt install {package})")


async def run(
    what: str, *argv: str | Path, env: Mapping[str, str] | None = None, progress: Progress | None = None
) -> None:
    """Run a tool to its end. If it fails, raise SetupFailed with the end of what it printed."""
    process = await asyncio.create_subprocess_exec(
        *argv,
        env=env,
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        preexec_fn=dying_with_us(),
        limit=1 << 24,
    )
    assert process.stdout
    # What a tool prints about an image is up to the image, so only the end is kept.
    lines = deque[str](maxlen=5)
    try:
        async for line in process.stdout:
            lines.append(line.decode(errors="replace"))
            if progress:
                progress(lines[-1].rstrip())
            await asyncio.sleep(0)
        if await process.wait():
            raise SetupFailed(f"cannot {what}: {''.join(lines).strip()[-1000:]}")
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
