"""Says how to add one of Vulcan's extras to this installation, whichever tool has made it.

The advice names the extra's own packages. Vulcan is on no index, so `vulcan-engine[mcp]` might fetch a stranger's code,
and the checkout that it was installed from may be gone.
"""

import re
import shlex
import sys
from importlib import metadata
from pathlib import Path

_DISTRIBUTION = "vulcan-engine"


def advice(extra: str) -> str:
    """Return a clause that names an extra, with the command that installs it here."""
    command = [*_installer(Path(sys.prefix)), *_requirements(extra)]
    return f"install Vulcan's `{extra}` extra: {shlex.join(command)}"


def _installer(prefix: Path) -> list[str]:
    if (prefix / "pipx_metadata.json").exists():
        return ["pipx", "inject", prefix.name]
    if (prefix / "uv-receipt.toml").exists():
        return ["uv", "pip", "install", "--python", sys.executable]
    # Vulcan depends on pip, so any other environment has it, even one that uv has made.
    return [sys.executable, "-m", "pip", "install"]


def _requirements(extra: str) -> list[str]:
    requirements = []
    for line in metadata.requires(_DISTRIBUTION) or []:
        requirement, _, marker = line.partition(";")
        if re.search(rf"extra == ['\"]{extra}['\"]", marker):
            requirements.append(requirement.strip())
    return requirements
