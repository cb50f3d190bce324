"""Fills in `${files.input.NAME}` and `${files.output.NAME}`, with which a shell line names the files of its job."""

import re
import shlex
from collections.abc import Callable

from vulcan_events.workflow.draft import Draft

# Its groups are the kind, the direction and the name. After a backslash, the shell takes it as plain text.
_REFERENCE = re.compile(r"\$(?<!\\\$)\{(files|user_data)\.(input|output)\.([^{}]{1,1026})\}")
_QUOTED = ":q"
_STEPS_PER_REFERENCE = 5


def with_paths(line: str, draft: Draft, link: Callable[[str, str], str]) -> str:
    """Return a shell line with a path in the place of each reference. Raises ValueError or Refused.

    `link` is given the direction and the name of each file, and returns its path.
    """
    characters = len(line)

    def path_for(found: re.Match[str]) -> str:
        nonlocal characters
        draft.spend(_STEPS_PER_REFERENCE)
        kind, direction, name = found.groups()
        if kind == "user_data":
            raise ValueError(
                f"{found[0]} is not supported: list it in {direction}_user_data, and use the file user_data/{name}.json"
            )
        path = link(direction, name.removesuffix(_QUOTED))
        if name.endswith(_QUOTED):
            path = shlex.quote(path)
        characters += len(path)
        if characters > draft.bounds.max_entry_bytes:
            raise draft.bounds.too_heavy("with its paths filled in, one command", draft.bounds.max_entry_bytes)
        return path

    return _REFERENCE.sub(path_for, line)
