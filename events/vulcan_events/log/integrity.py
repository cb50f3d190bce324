"""Knows how far the log had reached, and refuses a log that has gone backwards.

NATS can lose messages to a damaged file and say nothing. So Vulcan keeps a *mark* in another stream, and therefore in
another file: how far the events and the output had reached, and which keys had been revoked. A server moves the mark
every second, and a command on a key moves it before it returns.
"""

import asyncio
from contextlib import suppress

from msgspec import Struct

from vulcan_events import key, repairs
from vulcan_events.log import Log, event_messages
from vulcan_events.log.errors import LogDamaged, LogUnavailable
from vulcan_events.repairs import Repairs, Span

REPAIR_ADVICE = "Stop every server and run `vulcan repair`, or restore a backup. Keep the database: it may know more"

# The mark is stored as two bookmarks with these names.
_MARK = "reached"
_REVOKED_KEYS = "revoked-keys"
_MAX_GAPS_NAMED = 10
_ROUND_S = 1
# A replica that has just been elected may lag for a moment.
_ROUNDS_OF_PATIENCE = 5


class Mark(Struct, frozen=True):
    """The last sequences that the log is known to have had."""

    events: int = 0
    output: int = 0
    last_key_event: int = 0
    # Whether the log was restored from a backup and has not grown since. Views that are ahead of it are then expected.
    restored: bool = False


class RevokedKeys(Struct, frozen=True):
    """The part of the mark that is large and seldom changes."""

    last_key_event: int = 0
    ids: frozenset[str] = frozenset()


class Losses(Struct, frozen=True, kw_only=True):
    """What the log lacks, apart from what earlier repairs have recorded."""

    # These sequences have no event, although later ones have.
    gaps: tuple[Span, ...]
    # How many sequences are lost from the end of each stream.
    events_cut: int
    output_cut: int
    # The keys that were revoked, and that the log now takes for valid.
    revived_keys: tuple[key.Key, ...]
    repair_unfinished: bool

    def in_words(self) -> str:
        """Return what is wrong, or "" if nothing is."""
        problems = []
        if self.gaps:
            problems.append(f"the events {repairs.in_words(self.gaps[:_MAX_GAPS_NAMED])} are missing")
        if self.events_cut:
            problems.append(f"its last {self.events_cut} events are missing")
        if self.output_cut:
            problems.append(f"its last {self.output_cut} chunks of output are missing")
        if self.revived_keys:
            problems.append(f"it has lost the revocation of {len(self.revived_keys)} keys")
        if self.repair_unfinished:
            problems.append("a repair was interrupted")
        return "; ".join(problems)


async def read_mark(log: Log) -> Mark:
    """Return the stored mark, or one at the very beginning if none is stored."""
    return await log.bookmarks.get(_MARK, Mark())


async def read_revoked_keys(log: Log) -> RevokedKeys:
    """Return the keys that the mark knows to be revoked."""
    return await log.bookmarks.get(_REVOKED_KEYS, RevokedKeys())


async def move_mark(log: Log, *, restored: bool = False) -> int:
    """Bring the mark up to every write acknowledged so far, and return the last event's sequence."""
    head = await log.events.head()
    output_head = (await log.output.stream.info()).last_sequence
    key_sequence = await _mark_revoked_keys(log)

    def moved(old: Mark) -> Mark:
        has_grown = head > old.events
        return Mark(
            events=max(old.events, head),
            output=max(old.output, output_head),
            last_key_event=max(old.last_key_event, key_sequence),
            restored=restored or (old.restored and not has_grown),
        )

    await log.bookmarks.change(_MARK, Mark(), moved)
    return head


async def _mark_revoked_keys(log: Log) -> int:
    """Add the keys that are revoked by now to the mark, and return the sequence of the last event of any key."""
    last_key_event = await log.events.stream.last(f"{event_messages.PREFIX}.{key.KIND.name}.>")
    key_sequence = last_key_event.seq if last_key_event else 0
    if key_sequence <= (await read_revoked_keys(log)).last_key_event:
        return key_sequence
    keys = await log.keys.all()
    revoked_ids = frozenset(each.id for each in keys.values() if each.revoked_at)

    def extended(old: RevokedKeys) -> RevokedKeys:
        return RevokedKeys(max(old.last_key_event, key_sequence), old.ids | revoked_ids)

    await log.bookmarks.change(_REVOKED_KEYS, RevokedKeys(), extended)
    return key_sequence


async def find_losses(log: Log, mark: Mark) -> Losses:
    """Compare the log with a mark. The mark must have been read first, since both may be moving."""
    revoked = await read_revoked_keys(log)
    events_info = await log.events.stream.confirm()
    output_info = await log.output.stream.info()
    gaps = await log.events.stream.gaps() if events_info.gaps else []
    repair_events = await log.repairs.history(repairs.TENANT, repairs.AGGREGATE)
    recorded = await log.repairs.find(repairs.TENANT, repairs.AGGREGATE) or Repairs()
    return Losses(
        gaps=repairs.spans_of(sequence for sequence in gaps if not recorded.explains(sequence)),
        events_cut=max(0, mark.events - events_info.last_sequence),
        output_cut=max(0, mark.output - output_info.last_sequence),
        revived_keys=await _find_revived_keys(log, revoked),
        repair_unfinished=bool(repair_events) and repair_events[-1].event.type != repairs.Repaired.type,
    )


async def _find_revived_keys(log: Log, revoked: RevokedKeys) -> tuple[key.Key, ...]:
    if not revoked.ids:
        return ()
    keys = await log.keys.all()
    return tuple(each for each in keys.values() if each.id in revoked.ids and not each.revoked_at)


async def require_whole(log: Log) -> None:
    """Raise LogDamaged if the log has lost anything. From then on, the log's stream notices any further loss."""
    known_gaps = (await log.events.stream.info()).gaps
    losses = await find_losses(log, await read_mark(log))
    if problem := losses.in_words():
        raise LogDamaged(f"the log has gone backwards: {problem}. {REPAIR_ADVICE}")
    log.events.stream.known_gaps = known_gaps


async def watch(log: Log, *, moves_mark: bool) -> None:
    """Check the log every second, and raise LogDamaged once it has gone backwards. This never returns."""
    marked: int | None = None
    rounds_with_loss = 0
    while True:
        with suppress(LogUnavailable):
            # Asking for the head also makes the stream look for a loss.
            head = await log.events.head()
            if moves_mark and head != marked:
                marked = await move_mark(log)
        rounds_with_loss = rounds_with_loss + 1 if log.events.stream.loss else 0
        if rounds_with_loss > _ROUNDS_OF_PATIENCE:
            raise LogDamaged(f"the log has gone backwards: {log.events.stream.loss}. {REPAIR_ADVICE}")
        await asyncio.sleep(_ROUND_S)
