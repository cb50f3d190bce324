"""`vulcan repair`: makes a damaged log usable again, with all that can be saved, and says what is lost.

It first takes the damaged records out of the embedded NATS's files. Then, on any NATS, it fills the sequences that
were lost from a stream's end, revokes every key that might have been revoked, and records the losses in the log.
Last it builds the views again. Each step can be repeated, and servers refuse the log until the repair has ended.
"""

import math
import os
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from vulcan.scheduler.bookmark import BOOKMARK, Bookmark
from vulcan.server import data_directory, storage
from vulcan.server.embedded_nats import run_embedded_nats
from vulcan.server.log_files.damage import UNFINISHED_REPAIR, Damage, copy_aside
from vulcan.server.log_files.streams import StreamFiles
from vulcan.server.private_files import write_durably
from vulcan.server.settings import Settings
from vulcan.server.storage import Say
from vulcan_events import key, repairs
from vulcan_events.envelope import Origin
from vulcan_events.log import EVENTS, Log, integrity, open_log, output
from vulcan_events.log.connection import Connection
from vulcan_events.log.errors import LogDamaged
from vulcan_events.log.integrity import Losses, Mark
from vulcan_projections.database import Database
from vulcan_projections.rebuild import rebuild
from vulcan_projections.views import open_database, reached_by_views

T = TypeVar("T")


async def repair(settings: Settings, origin: Origin, say: Say) -> None:
    """Repair the log that the settings name, and the views if there is a database. `say` gets the report."""
    async with AsyncExitStack() as stack:
        damage: list[Damage] = []
        if settings.nats_url:
            connection = await stack.enter_async_context(storage.reach(settings, say))
        else:
            storage.require_embedded_log(settings)
            stack.enter_context(data_directory.claim(settings.data_path))
            say(f"Using the log in {settings.data_path}.")
            damage = _mend_files(settings.data_path, say)
            url = await stack.enter_async_context(run_embedded_nats(settings, check_files=False))
            connection = Connection(url)
        log = await stack.enter_async_context(open_log(connection))
        database = None
        if settings.database_url or os.path.exists(settings.db_path):
            database = await stack.enter_async_context(open_database(settings.database_url, settings.db_path))
        await _Repair(log, database, damage, origin, say).run()
        (settings.data_path / UNFINISHED_REPAIR).unlink(missing_ok=True)


def _mend_files(directory: Path, say: Say) -> list[Damage]:
    """Take the damage out of the files, and return it together with what an interrupted repair has taken out."""
    files = StreamFiles(directory)
    unfinished = directory / UNFINISHED_REPAIR
    earlier = msgspec.json.decode(unfinished.read_bytes(), type=list[Damage]) if unfinished.exists() else []
    found = files.check(recheck_s=math.inf)
    damage = _without_repeats(earlier + found)
    damaged_files = _without_repeats([each.file for each in found])
    for file in damaged_files:
        if not files.can_mend(file):
            raise LogDamaged(f"{directory / file} is damaged, and no copy of it is left. Restore a backup")
    # Mending removes the evidence, so it is written down first.
    if damage:
        write_durably(unfinished, msgspec.json.encode(damage))
    for file in damaged_files:
        copy = copy_aside(directory, file)
        say(f"Mending {file}. The damaged file is kept as {copy}.")
        files.mend(file)
    return damage


def _without_repeats(items: list[T]) -> list[T]:
    return list(dict.fromkeys(items))


class _Repair:
    """The steps of a repair that go through NATS, once its files can be read."""

    def __init__(self, log: Log, database: Database | None, damage: list[Damage], origin: Origin, say: Say) -> None:
        self._log = log
        self._database = database
        self._was_damaged = bool(damage)
        self._unreadable = [each for each in damage if each.loses_messages]
        self._origin = origin
        self._say = say

    async def run(self) -> None:
        mark = await integrity.read_mark(self._log)
        losses = await integrity.find_losses(self._log, await self._furthest(mark))
        if not self._unreadable and not losses.in_words():
            self._say("The log is repaired, and nothing was lost." if self._was_damaged else "The log is not damaged.")
            return
        await self._fill_ends(losses)
        lost = [sequence for first, last in losses.gaps for sequence in range(first, last + 1)]
        lost += await self._filled_sequences()
        self._report_losses(lost, losses)
        await self._secure_keys(mark, losses, lost)
        # Work whose end was lost is unfinished again, and only a replay of the whole log finds it.
        await self._log.bookmarks.set(BOOKMARK, Bookmark())
        await self._note(repairs.Repaired(repairs.spans_of(lost)))
        await integrity.move_mark(self._log)
        if self._database:
            await self._rebuild_views(self._database)
        self._say("The log is repaired.")

    async def _rebuild_views(self, database: Database) -> None:
        """Build the views again, and leave the earlier tables, which may be the last trace of what was lost."""
        prefix = datetime.now(UTC).strftime("before_repair_%Y%m%d%H%M%S")
        await rebuild(self._log, database, keep_as=prefix)
        self._say(f"The views are rebuilt. The earlier ones are kept in the tables {prefix}_*.")

    async def _furthest(self, mark: Mark) -> Mark:
        """Return the mark, moved up to all other evidence of how far the log had reached."""
        bookmark = await self._log.bookmarks.get(BOOKMARK, Bookmark())
        events = [mark.events, bookmark.replay_after]
        chunks = [mark.output]
        if self._database and not mark.restored:
            events.append(await reached_by_views(self._database, self._log.events.stream))
            chunks.append(await reached_by_views(self._database, self._log.output.stream))
        ends_in_damage = any(each.ends_stream and each.stream == EVENTS for each in self._unreadable)
        # Damage at the very end has cost at least one event, unless an interrupted repair has filled its place.
        if ends_in_damage and not await self._filled_sequences():
            events.append(await self._log.events.head() + 1)
        return replace(mark, events=max(events), output=max(chunks))

    async def _fill_ends(self, losses: Losses) -> None:
        """Use up the sequences that were lost from the end of each stream.

        Readers remember their place as a sequence, so they would miss a new message that got an old number.
        """
        for _ in range(losses.events_cut):
            await self._note(repairs.EventLost())
        filler = f"{output.PREFIX}.{repairs.TENANT}.{repairs.AGGREGATE}"
        for _ in range(losses.output_cut):
            await self._log.output.stream.append(filler, b"")
        await self._log.output.stream.call("STREAM.PURGE", {"filter": filler})

    async def _filled_sequences(self) -> list[int]:
        """Return the sequences that have been filled since the last repair that ended."""
        filled: list[int] = []
        for recorded in await self._log.repairs.history(repairs.TENANT, repairs.AGGREGATE):
            if recorded.event.type == repairs.EventLost.type:
                filled.append(recorded.sequence)
            else:
                filled.clear()
        return filled

    def _report_losses(self, lost: list[int], losses: Losses) -> None:
        if lost:
            self._say(f"Lost events: {len(lost)}, at the sequences {repairs.in_words(repairs.spans_of(lost))}.")
        if losses.output_cut:
            self._say(f"Lost from the end of the output: {losses.output_cut} chunks.")
        for each in self._unreadable:
            subject = f"whose subject reads {each.subject}" if each.subject else "whose subject cannot be read"
            self._say(
                f"Lost from {each.stream}: {each.size_bytes} bytes at byte {each.offset} of {each.file}, {subject}."
            )

    async def _secure_keys(self, mark: Mark, losses: Losses, lost: list[int]) -> None:
        """Leave no key valid that was, or may have been, revoked, and never let authentication turn off."""
        keys = list((await self._log.keys.all()).values())
        is_certain = await self._knows_all_revocations(mark, lost)
        suspects = losses.revived_keys if is_certain else keys
        for suspect in suspects:
            if suspect.revoked_at:
                continue
            await self._log.keys.execute(suspect.tenant, suspect.id, self._origin, key.revoke)
            why = "its revocation was lost" if suspect in losses.revived_keys else "a lost event may have revoked it"
            self._say(f"Revoked the key {suspect.id} of {suspect.tenant}, because {why}.")
        # Without a mark, nothing says whether the events that cannot be identified made a key.
        lacks_evidence = not is_certain and not mark.events
        may_have_had_keys = mark.last_key_event > 0 or lacks_evidence
        if may_have_had_keys and not keys:
            await self._add_revoked_key()
            self._say("No key is left, and authentication stays on. Make a key, or set VULCAN_AUTH=off.")

    async def _knows_all_revocations(self, mark: Mark, lost: list[int]) -> bool:
        """Return whether the lost events are plainly not of keys, or are covered by the mark's list of revoked keys."""
        not_of_keys = [each for each in self._unreadable if each.stream == EVENTS and each.is_one_other_event]
        if len(lost) <= len(not_of_keys):
            return True
        revoked = await integrity.read_revoked_keys(self._log)
        return max(lost) <= mark.events and revoked.last_key_event >= mark.last_key_event

    async def _add_revoked_key(self) -> None:
        """Record a key whose secret nobody has. Once the log has had any key, authentication stays on."""
        unusable = key.Presented.new(repairs.TENANT)
        fact = key.Created(sha256=unusable.sha256(), user=repairs.TENANT, scopes=(), name="stands for lost keys")
        await self._log.keys.create(unusable.tenant, unusable.id, self._origin, fact)
        await self._log.keys.execute(unusable.tenant, unusable.id, self._origin, key.revoke)

    async def _note(self, fact: repairs.EventLost | repairs.Repaired) -> None:
        await self._log.repairs.note(repairs.TENANT, repairs.AGGREGATE, self._origin, fact)
