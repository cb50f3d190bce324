"""Takes the files that a program has left out of its machine, with its secrets masked."""

import os
import posixpath
from contextlib import aclosing, suppress

from vulcan.buffering.spool import Payload, Spool, pieces_of
from vulcan.guest import layout
from vulcan.machine import Machine
from vulcan.machine.link import GuestError, MachineLost
from vulcan.secrets.masking import Masker, unused_name
from vulcan_events.program import output_artifact
from vulcan_events.workload import MAX_ARTIFACT_PATH_BYTES, MAX_ARTIFACTS


class Collector:
    def __init__(self, machine: Machine, spool: Spool, masker: Masker | None, max_bytes: int) -> None:
        self._machine = machine
        self._spool = spool
        self._masker = masker
        self._max_bytes = max_bytes
        self._found: dict[str, Payload] = {}

    async def take_directory(self) -> bool:
        """Take the files under /workspace/out that fit the limits, and return whether that was all of them."""
        room = self._max_bytes
        try:
            listed = await self._machine.list_files(layout.ARTIFACTS, MAX_ARTIFACTS + 1)
            for path, size in listed[:MAX_ARTIFACTS]:
                name = os.fsencode(path).decode(errors="backslashreplace")
                if size <= room and len(name.encode()) <= MAX_ARTIFACT_PATH_BYTES:
                    with suppress(GuestError):
                        room -= await self._take(name, f"{layout.ARTIFACTS}/{path}", room)
        except (GuestError, MachineLost):
            return False
        return len(self._found) == len(listed)

    async def take_outputs(self, paths: tuple[str, ...]) -> None:
        """Take a workflow job's outputs. One that is missing or too large is left out, and its workflow says so."""
        room = self._max_bytes
        for path in paths[:MAX_ARTIFACTS]:
            with suppress(GuestError):
                room -= await self._take(output_artifact(path), posixpath.join(layout.WORKSPACE, path), room)

    async def artifacts(self) -> dict[str, Payload]:
        """Return what was taken, by names that hold no secret."""
        if self._masker is None:
            return self._found
        masker, named = await self._masker.for_files(), dict[str, Payload]()
        for name, content in self._found.items():
            named[unused_name(await masker.text(name), named)] = content
        return named

    async def _take(self, name: str, path: str, max_bytes: int) -> int:
        """Return the size that the file has in the machine."""
        async with aclosing(self._machine.file_pieces(path, max_bytes)) as pieces:
            content = await self._spool.add(pieces)
        size_bytes = len(content)
        # The machine's time to send a file is short, so masking comes after that.
        if self._masker:
            masker = await self._masker.for_files()
            content = await self._spool.add(masker.pieces(pieces_of(content)))
        self._found[name] = content
        return size_bytes
