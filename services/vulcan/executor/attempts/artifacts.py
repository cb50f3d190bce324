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
    """The artifacts of one run. Those from /workspace/out may take `max_bytes`, and so may a job's outputs."""

    def __init__(self, spool: Spool, masker: Masker | None, max_bytes: int) -> None:
        self._spool = spool
        self._masker = masker
        self._max_bytes = max_bytes
        self._taken: dict[str, Payload] = {}

    async def take_directory(self, machine: Machine) -> bool:
        """Take the files under /workspace/out that fit the limits, and return whether that was all of them."""
        room_bytes = self._max_bytes
        try:
            # One more than may be taken shows that there are too many.
            listing = await machine.list_files(layout.ARTIFACTS, MAX_ARTIFACTS + 1)
            for path, size_bytes in listing[:MAX_ARTIFACTS]:
                name = os.fsencode(path).decode(errors="backslashreplace")
                if size_bytes <= room_bytes and len(name.encode()) <= MAX_ARTIFACT_PATH_BYTES:
                    with suppress(GuestError):
                        room_bytes -= await self._take(machine, f"{layout.ARTIFACTS}/{path}", name, room_bytes)
        except (GuestError, MachineLost):
            return False
        return len(self._taken) == len(listing)

    async def take_outputs(self, machine: Machine, paths: tuple[str, ...]) -> None:
        """Take the outputs of a workflow's job. One that is missing or too large is left out; its workflow says so."""
        room_bytes = self._max_bytes
        for path in paths[:MAX_ARTIFACTS]:
            source = posixpath.join(layout.WORKSPACE, path)
            with suppress(GuestError):
                room_bytes -= await self._take(machine, source, output_artifact(path), room_bytes)

    async def artifacts(self) -> dict[str, Payload]:
        """Return what was taken, by names that hold no secret."""
        if self._masker is None:
            return self._taken
        masker = await self._masker.for_files()
        renamed: dict[str, Payload] = {}
        for name, content in self._taken.items():
            masked_name = await masker.text(name)
            renamed[unused_name(masked_name, renamed)] = content
        return renamed

    async def _take(self, machine: Machine, path: str, name: str, max_bytes: int) -> int:
        """Take one file as the artifact `name`, and return the size that it has in the machine."""
        async with aclosing(machine.file_pieces(path, max_bytes)) as pieces:
            content = await self._spool.add(pieces)
        size_bytes = len(content)
        # The machine has little time to send a file, so masking comes only after that.
        if self._masker:
            masker = await self._masker.for_files()
            content = await self._spool.add(masker.pieces(pieces_of(content)))
        self._taken[name] = content
        return size_bytes
