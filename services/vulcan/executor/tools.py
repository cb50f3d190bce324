"""Running the host's tools that prepare images and environments."""

import asyncio
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from vulcan.binaries import Missing, dying_with_us

Progress = Callable[[str], None]


class SetupFailed(Exception):
    """Something that a workload needs could not be prepared. The message says why."""


def require(name: str, package: str) -> Path:
    if found := shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin"):
        return Path(found)
    raise Missing(f"{name} is not installed (Debian: apt install {package})")


async def run(
    what: str, *argv: str | Path, env: Mapping[str, str] | None = None, progress: Progress | None = None
) -> str:
    """Returns what it printed. Raises SetupFailed with the end of that."""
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
    lines = []
    try:
        async for line in process.stdout:
            lines.append(line.decode(errors="replace"))
            if progress:
                progress(lines[-1].rstrip())
        if await process.wait():
            raise SetupFailed(f"cannot {what}: {''.join(lines[-5:]).strip()[-1000:]}")
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    return "".join(lines)
