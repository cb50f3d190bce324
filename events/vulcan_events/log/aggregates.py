"""Loads the aggregates of one kind from the stream of events, and runs commands on them.

An aggregate is loaded by reading its subject and folding the events through its kind's `evolve`. The result is
`Versioned`: it carries the sequence of the subject's last message. An append names that sequence, and NATS refuses it
with a Conflict if the subject has moved on.

`execute` is the usual way to write. It loads, calls a pure function that decides on a fact, appends that, and starts
again after a Conflict. The fact goes through `evolve` before it is appended, so one that is illegal is refused.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from typing import Generic

import msgspec
from msgspec import Struct
from ulid import ULID

from vulcan_events.aggregate import Kind, State
from vulcan_events.envelope import Event, Fact, Origin, Recorded
from vulcan_events.log.errors import Conflict, LogUnavailable, NotFound
from vulcan_events.log.event_messages import PREFIX, TYPE_HEADER, Batch, parse, parse_all
from vulcan_events.log.follow import read_in_batches
from vulcan_events.log.stream import Stream, is_id, subject
from vulcan_events.long_work import paced

_MAX_CONFLICTS = 20
_FOLDED_AT_ONCE = 256
# This makes NATS check the expected sequence against the subjects that match a pattern, and not only the message's own.
_CONDITION_SUBJECT_HEADER = "Nats-Expected-Last-Subject-Sequence-Subject"


class Versioned(Struct, Generic[State], frozen=True):
    """An aggregate's state, and the sequence of its subject's last message."""

    state: State
    sequence: int


class Aggregates(Generic[State]):
    """The aggregates of one kind. A method that needs an aggregate to exist raises NotFound if it does not."""

    def __init__(self, stream: Stream, kind: Kind[State]) -> None:
        self._stream = stream
        self._kind = kind

    # Reading

    async def load(self, tenant: str, aggregate: str) -> Versioned[State]:
        """Return the aggregate as of every write acknowledged so far."""
        current, _ = await self._catch_up(tenant, aggregate, known=None)
        return current

    async def refresh(self, tenant: str, aggregate: str, known: Versioned[State]) -> Versioned[State]:
        """Return what `load` would, but read only the events that came after `known`."""
        current, _ = await self._catch_up(tenant, aggregate, known)
        return current

    async def find(self, tenant: str, aggregate: str) -> State | None:
        """Return the aggregate's state, or None if it does not exist."""
        try:
            return (await self.load(tenant, aggregate)).state
        except NotFound:
            return None

    async def any(self) -> bool:
        """Return whether any tenant has ever had an aggregate of this kind."""
        return await self._stream.last(f"{PREFIX}.{self._kind.name}.>") is not None

    async def all(self) -> dict[tuple[str, str], State]:
        """Return every state by tenant and id. This costs a request for each event, so it suits kinds that have few."""
        states: dict[tuple[str, str], State] = {}
        async for message in self._stream.read(f"{PREFIX}.{self._kind.name}.>"):
            recorded = parse(message)
            if recorded is None:
                continue
            name = (recorded.event.tenant, recorded.event.aggregate)
            state = self._kind.apply(states.get(name), recorded.event)
            if state is not None:
                states[name] = state
        return states

    async def history(self, tenant: str, aggregate: str) -> list[Recorded]:
        """Return all of the aggregate's events. The list is empty if it does not exist."""
        return (await self._read(tenant, aggregate, after=0)).events

    async def batches(self, tenant: str, aggregate: str, after: int) -> AsyncGenerator[Batch, None]:
        """Yield the aggregate's events after a sequence, a few megabytes at a time at most."""
        async with aclosing(read_in_batches(self._stream, self._subject(tenant, aggregate), after)) as batches:
            async for messages in batches:
                yield Batch(parse_all(messages), last_sequence=messages[-1].seq)

    async def first(self, tenant: str, aggregate: str) -> Event:
        """Return the aggregate's first event, without reading the rest."""
        async for message in self._stream.read(self._subject(tenant, aggregate)):
            if recorded := parse(message):
                return recorded.event
        raise self.not_found()

    async def last(self, tenant: str, aggregate: str) -> Event:
        """Return the aggregate's latest event, without reading the rest."""
        message = await self._stream.last(self._subject(tenant, aggregate))
        recorded = parse(message) if message else None
        if recorded is None:
            raise self.not_found()
        return recorded.event

    async def last_sequence(self, tenant: str, aggregate: str) -> int:
        """Return the sequence of the aggregate's latest message. This is the cheapest check that it exists."""
        message = await self._stream.last(self._subject(tenant, aggregate))
        if message is None:
            raise self.not_found()
        return message.seq

    # Writing

    async def create(
        self, tenant: str, aggregate: str, origin: Origin, fact: Fact, *, in_any_tenant: bool = False
    ) -> Versioned[State]:
        """Append an aggregate's first fact, or raise Conflict if it exists.

        With `in_any_tenant`, it is also a Conflict if another tenant has an aggregate with this id.
        """
        headers = {}
        if in_any_tenant:
            headers[_CONDITION_SUBJECT_HEADER] = f"{PREFIX}.{self._kind.name}.*.{aggregate}"
        event = self._new_event(tenant, aggregate, origin, fact, command_id=_new_id())
        return await self._evolve_and_publish(None, event, fact, after=0, headers=headers)

    async def execute(
        self,
        tenant: str,
        aggregate: str,
        origin: Origin,
        decide: Callable[[State], Fact | None],
        *,
        known: Versioned[State] | None = None,
        command_id: str | None = None,
    ) -> Versioned[State]:
        """Append the fact that `decide` returns, if any, and return the aggregate after it.

        `decide` is called again, with the newer state, whenever another writer came first. A caller that has a `known`
        state saves reading the events that led to it. A caller that repeats a command after LogUnavailable passes the
        same `command_id`, so that a write which landed unacknowledged is recognised and not made twice.
        """
        command_id = command_id or _new_id()
        for conflicts in range(_MAX_CONFLICTS):
            if known is None or conflicts > 0:
                known, new_events = await self._catch_up(tenant, aggregate, known)
                has_landed = any(recorded.event.command_id == command_id for recorded in new_events)
                if has_landed:
                    return known
            fact = decide(known.state)
            if fact is None:
                return known
            event = self._new_event(tenant, aggregate, origin, fact, command_id)
            with suppress(Conflict):
                return await self._evolve_and_publish(known.state, event, fact, after=known.sequence)
        raise LogUnavailable(f"the {self._kind.name} is being changed by too many commands at once")

    async def append(
        self, tenant: str, aggregate: str, origin: Origin, fact: Fact, known: Versioned[State]
    ) -> Versioned[State]:
        """Append a fact and return the aggregate after it, or raise Conflict if `known` is not the latest state."""
        event = self._new_event(tenant, aggregate, origin, fact, command_id=_new_id())
        return await self._evolve_and_publish(known.state, event, fact, after=known.sequence)

    async def write(self, tenant: str, aggregate: str, origin: Origin, fact: Fact, after: int) -> int:
        """Append a fact and return its sequence, for a caller that evolves the state itself.

        Raise Conflict unless `after` is the sequence of the aggregate's latest message.
        """
        event = self._new_event(tenant, aggregate, origin, fact, command_id=_new_id())
        return await self._publish(event, after)

    async def note(self, tenant: str, aggregate: str, origin: Origin, fact: Fact) -> None:
        """Append, without any condition, a fact that is legal whatever came before."""
        event = self._new_event(tenant, aggregate, origin, fact, command_id=_new_id())
        await self._evolve_and_publish(None, event, fact, after=None)

    # Without I/O

    def fold(self, state: State | None, history: list[Recorded]) -> State | None:
        """Return the state after these events, or None if the aggregate still does not exist."""
        for recorded in history:
            state = self._kind.apply(state, recorded.event)
        return state

    def preview(self, tenant: str, aggregate: str, origin: Origin, fact: Fact) -> State:
        """Return the state that `create` would make, without storing anything."""
        event = self._new_event(tenant, aggregate, origin, fact, command_id="")
        return self._kind.evolve(None, event, fact)

    def not_found(self) -> NotFound:
        """Return the error for an aggregate of this kind that does not exist."""
        return NotFound(f"{self._kind.name} not found")

    async def _catch_up(
        self, tenant: str, aggregate: str, known: Versioned[State] | None
    ) -> tuple[Versioned[State], list[Recorded]]:
        """Return the aggregate as it is now, and the events that came after `known`."""
        new = await self._read(tenant, aggregate, after=known.sequence if known else 0)
        state = known.state if known else None
        # A workload with live input may have thousands of events.
        async for start in paced(range(0, len(new.events), _FOLDED_AT_ONCE)):
            state = self.fold(state, new.events[start : start + _FOLDED_AT_ONCE])
        if state is None:
            raise self.not_found()
        return Versioned(state, new.last_sequence), new.events

    async def _read(self, tenant: str, aggregate: str, after: int) -> Batch:
        events: list[Recorded] = []
        last_sequence = after
        async for batch in self.batches(tenant, aggregate, after):
            events += batch.events
            last_sequence = batch.last_sequence
        return Batch(events, last_sequence)

    async def _evolve_and_publish(
        self, state: State | None, event: Event, fact: Fact, after: int | None, headers: dict[str, str] | None = None
    ) -> Versioned[State]:
        if self._kind.in_place:
            # Such a change cannot be undone, so it must wait until the append has landed.
            sequence = await self._publish(event, after, headers)
            return Versioned(self._kind.evolve(state, event, fact), sequence)
        # Evolving first refuses an illegal fact before it is stored.
        evolved = self._kind.evolve(state, event, fact)
        return Versioned(evolved, await self._publish(event, after, headers))

    async def _publish(self, event: Event, after: int | None, headers: dict[str, str] | None = None) -> int:
        to = self._subject(event.tenant, event.aggregate)
        all_headers = {TYPE_HEADER: event.type, **(headers or {})}
        return await self._stream.append(to, msgspec.json.encode(event), after=after, headers=all_headers)

    def _subject(self, tenant: str, aggregate: str) -> str:
        # Ids come from clients, and one that cannot be part of a subject cannot have been stored.
        if not is_id(aggregate):
            raise self.not_found()
        return subject(PREFIX, self._kind.name, tenant, aggregate)

    def _new_event(self, tenant: str, aggregate: str, origin: Origin, fact: Fact, command_id: str) -> Event:
        return Event(
            id=_new_id(),
            type=fact.type,
            version=fact.version,
            time=datetime.now(UTC),
            tenant=tenant,
            kind=self._kind.name,
            aggregate=aggregate,
            actor=origin.actor,
            command_id=command_id,
            trace=origin.trace,
            data=msgspec.Raw(msgspec.json.encode(fact)),
        )


def _new_id() -> str:
    return str(ULID())
