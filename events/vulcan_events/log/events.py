"""The event stream: one subject per aggregate, and commands as load, decide, append."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from typing import Generic

import msgspec
from msgspec import Struct
from ulid import ULID

from vulcan_events.aggregate import Kind, State
from vulcan_events.envelope import Event, Fact, Origin, Recorded, decode_event
from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.event_stream import EventStream
from vulcan_events.log.follow import follow, read_in_batches
from vulcan_events.log.stream import Message, Stream, is_id, subject

PREFIX = "vulcan.events"
TYPE_HEADER = "Vulcan-Event-Type"
_MAX_CONFLICTS = 20

logger = logging.getLogger(__name__)


class NotFound(Exception):
    """No such aggregate."""


class Batch(Struct, frozen=True):
    events: list[Recorded]
    # May be past the last event, where a message was not an event.
    last_sequence: int


class Versioned(Struct, Generic[State], frozen=True):
    """An aggregate's state, and the sequence of its subject's last message."""

    state: State
    sequence: int


def _parse(message: Message) -> Recorded | None:
    event = decode_event(message.data)
    if event is None or message.subject != f"{PREFIX}.{event.kind}.{event.tenant}.{event.aggregate}":
        logger.warning("message is not an event", extra={"sequence": message.seq})
        return None
    return Recorded(message.seq, event)


class EventLog:
    def __init__(self, stream: EventStream) -> None:
        self.stream = stream

    async def head(self) -> int:
        """A sequence that no acknowledged event is past."""
        return (await self.stream.confirm()).last_sequence

    async def locate(self, aggregate: str, kind: str = "*") -> tuple[str, str]:
        """The kind and the tenant of the aggregate with this id that changed last."""
        message = await self.stream.last(subject(f"{PREFIX}.{kind}.*", aggregate)) if is_id(aggregate) else None
        if message is None:
            raise NotFound(f"the log has nothing with the id {aggregate[:64]!r}")
        *_, kind, tenant, _ = message.subject.split(".")
        return kind, tenant

    async def replay(self, after: int, through: int) -> AsyncGenerator[Batch, None]:
        """`follow`, with an end."""
        if after >= through:
            return
        async with aclosing(self.follow(after)) as batches:
            async for batch in batches:
                yield Batch(
                    [each for each in batch.events if each.sequence <= through], min(batch.last_sequence, through)
                )
                if batch.last_sequence >= through:
                    return

    async def read(self, tenant: str, kind: str | None, after: int, aggregate: str = "") -> AsyncIterator[Recorded]:
        of_tenant = subject(subject(PREFIX, kind) if kind else f"{PREFIX}.*", tenant)
        matching = subject(of_tenant, aggregate) if aggregate else f"{of_tenant}.*"
        async for message in self.stream.read(matching, after):
            if recorded := _parse(message):
                yield recorded

    async def follow(self, after: int, nudge: asyncio.Event | None = None) -> AsyncGenerator[Batch, None]:
        async with aclosing(follow(self.stream, after, nudge)) as batches:
            async for messages in batches:
                after = messages[-1].seq if messages else after
                yield Batch([recorded for each in messages if (recorded := _parse(each))], after)


class Aggregates(Generic[State]):
    """The aggregates of one kind."""

    def __init__(self, stream: Stream, kind: Kind[State]) -> None:
        self._stream = stream
        self._kind = kind.name
        self._evolve = kind.evolve
        self._apply = kind.apply
        self._in_place = kind.in_place

    async def any(self) -> bool:
        return await self._stream.last(f"{PREFIX}.{self._kind}.>") is not None

    async def all(self) -> dict[tuple[str, str], State]:
        """By tenant and id. It costs a request for each event, so it is for the kinds that have few."""
        states: dict[tuple[str, str], State] = {}
        async for message in self._stream.read(f"{PREFIX}.{self._kind}.>"):
            if recorded := _parse(message):
                name = recorded.event.tenant, recorded.event.aggregate
                if (state := self._apply(states.get(name), recorded.event)) is not None:
                    states[name] = state
        return states

    async def find(self, tenant: str, aggregate: str) -> State | None:
        try:
            return (await self.load(tenant, aggregate)).state
        except NotFound:
            return None

    async def history(self, tenant: str, aggregate: str) -> list[Recorded]:
        return (await self._read(tenant, aggregate))[0]

    async def first(self, tenant: str, aggregate: str) -> Event:
        async for message in self._stream.read(self._subject(tenant, aggregate)):
            if recorded := _parse(message):
                return recorded.event
        raise self.not_found()

    async def last(self, tenant: str, aggregate: str) -> Event:
        message = await self._stream.last(self._subject(tenant, aggregate))
        if recorded := message and _parse(message):
            return recorded.event
        raise self.not_found()

    async def last_sequence(self, tenant: str, aggregate: str) -> int:
        message = await self._stream.last(self._subject(tenant, aggregate))
        if message is None:
            raise self.not_found()
        return message.seq

    async def load(self, tenant: str, aggregate: str) -> Versioned[State]:
        return self._fold(None, *await self._read(tenant, aggregate))

    async def refresh(self, tenant: str, aggregate: str, known: Versioned[State]) -> Versioned[State]:
        """`load`, reading only what is new."""
        return self._fold(known.state, *await self._read(tenant, aggregate, known.sequence))

    async def create(
        self, tenant: str, aggregate: str, origin: Origin, fact: Fact, *, in_any_tenant: bool = False
    ) -> Versioned[State]:
        """Raises Conflict where the aggregate exists."""
        event = self._event(tenant, aggregate, origin, str(ULID()), fact)
        among = (
            {"Nats-Expected-Last-Subject-Sequence-Subject": f"{PREFIX}.{self._kind}.*.{aggregate}"}
            if in_any_tenant
            else {}
        )
        return await self._append(None, event, fact, 0, among)

    async def append(
        self, tenant: str, aggregate: str, origin: Origin, fact: Fact, known: Versioned[State]
    ) -> Versioned[State]:
        """One try. Raises Conflict where `known` is not the latest."""
        return await self._append(
            known.state, self._event(tenant, aggregate, origin, str(ULID()), fact), fact, known.sequence
        )

    async def write(self, tenant: str, aggregate: str, origin: Origin, fact: Fact, after: int) -> int:
        """Append a fact and return its sequence, for a caller that evolves the state itself. Raises Conflict."""
        return await self._publish(self._event(tenant, aggregate, origin, str(ULID()), fact), after)

    async def batches(self, tenant: str, aggregate: str, after: int) -> AsyncGenerator[Batch, None]:
        """Yield the aggregate's events after a sequence, a few megabytes at a time at most."""
        async with aclosing(read_in_batches(self._stream, self._subject(tenant, aggregate), after)) as batches:
            async for messages in batches:
                yield Batch([recorded for each in messages if (recorded := _parse(each))], messages[-1].seq)

    def fold(self, state: State | None, history: list[Recorded]) -> State | None:
        """Return the state after these events, or None if the aggregate still does not exist."""
        for recorded in history:
            state = self._apply(state, recorded.event)
        return state

    def not_found(self) -> NotFound:
        return NotFound(f"{self._kind} not found")

    def preview(self, tenant: str, aggregate: str, origin: Origin, fact: Fact) -> State:
        """What `create` would make."""
        return self._evolve(None, self._event(tenant, aggregate, origin, "", fact), fact)

    async def note(self, tenant: str, aggregate: str, origin: Origin, fact: Fact) -> None:
        """Append a fact that is legal whatever came before."""
        await self._append(None, self._event(tenant, aggregate, origin, str(ULID()), fact), fact, after=None)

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
        """Append what `decide` says, deciding again whenever another writer came first.

        `known` saves reading what led to it. A caller that repeats a command after LogUnavailable passes the
        same `command_id`, so that a write that landed unacknowledged is recognised and not made twice.
        """
        command_id = command_id or str(ULID())
        for conflicts in range(_MAX_CONFLICTS):
            if known is None or conflicts:
                history, sequence = await self._read(tenant, aggregate, known.sequence if known else 0)
                known = self._fold(known.state if known else None, history, sequence)
                if any(recorded.event.command_id == command_id for recorded in history):
                    return known
            fact = decide(known.state)
            if fact is None:
                return known
            event = self._event(tenant, aggregate, origin, command_id, fact)
            with suppress(Conflict):
                return await self._append(known.state, event, fact, after=known.sequence)
        raise LogUnavailable(f"the {self._kind} is being changed by too many commands at once")

    async def _append(
        self, state: State | None, event: Event, fact: Fact, after: int | None, headers: dict[str, str] | None = None
    ) -> Versioned[State]:
        # Evolving first refuses what is illegal. What changes in place must wait until the append has landed.
        evolved = None if self._in_place else self._evolve(state, event, fact)
        sequence = await self._publish(event, after, headers)
        return Versioned(self._evolve(state, event, fact) if evolved is None else evolved, sequence)

    async def _publish(self, event: Event, after: int | None, headers: dict[str, str] | None = None) -> int:
        to, payload = self._subject(event.tenant, event.aggregate), msgspec.json.encode(event)
        return await self._stream.append(to, payload, after=after, headers={TYPE_HEADER: event.type, **(headers or {})})

    async def _read(self, tenant: str, aggregate: str, after: int = 0) -> tuple[list[Recorded], int]:
        history: list[Recorded] = []
        async for batch in self.batches(tenant, aggregate, after):
            history += batch.events
            after = batch.last_sequence
        return history, after

    def _fold(self, state: State | None, history: list[Recorded], sequence: int) -> Versioned[State]:
        if (state := self.fold(state, history)) is None:
            raise self.not_found()
        return Versioned(state, sequence)

    def _subject(self, tenant: str, aggregate: str) -> str:
        if not is_id(aggregate):
            raise self.not_found()
        return subject(PREFIX, self._kind, tenant, aggregate)

    def _event(self, tenant: str, aggregate: str, origin: Origin, command_id: str, fact: Fact) -> Event:
        return Event(
            id=str(ULID()),
            type=fact.type,
            version=fact.version,
            time=datetime.now(UTC),
            tenant=tenant,
            kind=self._kind,
            aggregate=aggregate,
            actor=origin.actor,
            command_id=command_id,
            trace=origin.trace,
            data=msgspec.Raw(msgspec.json.encode(fact)),
        )
