"""The views of sandboxes and of services. They share one table, with a row for each that holds its folded state."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Generic, TypeVar

import msgspec
from msgspec import Struct

from vulcan_events import sandbox, service
from vulcan_events.aggregate import Kind
from vulcan_events.envelope import Recorded
from vulcan_events.log.aggregates import Versioned
from vulcan_events.passed_over import Report
from vulcan_events.sandbox import Sandbox
from vulcan_events.service import Service
from vulcan_projections.database import UNBOUNDED, Database, Row, Write, fetch_number, in_list

Listable = TypeVar("Listable", bound=Sandbox | Service)
# A key is a tenant and an id.
Key = tuple[str, str]

RECENT_EVENTS = 20
# These are values of `listed_until`, the Unix time until which a list without a filter shows a row.
_ALWAYS_LISTED = UNBOUNDED
_NOT_LISTED = 0

_PUT = """
    INSERT INTO @listings (kind, tenant, id, sequence, status, listed_until, recent, state)
    VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
    ON CONFLICT (kind, id, tenant) DO UPDATE SET
        sequence = excluded.sequence,
        status = excluded.status,
        listed_until = excluded.listed_until,
        recent = excluded.recent,
        state = excluded.state
"""
_GET = "SELECT sequence, recent, state FROM @listings WHERE kind = $1 AND id = $2 AND tenant = $3"
_WITH_IDS = "SELECT tenant, id, sequence, recent, state FROM @listings WHERE kind = $1 AND id IN ({ids})"
_COUNT_MATCHING = "SELECT COUNT(*) FROM @listings WHERE kind = $1 AND tenant = $2 AND {condition}"
_PAGE_MATCHING = """
    SELECT state FROM @listings
    WHERE kind = $1 AND tenant = $2 AND {condition}
    ORDER BY sequence DESC LIMIT $4 OFFSET $5
"""
_NEXT_LISTED = """
    SELECT sequence, state FROM @listings
    WHERE kind = $1 AND tenant = $2 AND listed_until > $3 AND sequence > $4
    ORDER BY sequence LIMIT 20
"""
_COUNT_OF_ALL_TENANTS = "SELECT COUNT(*) FROM @listings WHERE kind = $1 AND status = $2"


class Listed(Struct, Generic[Listable], frozen=True):
    """A sandbox or a service as the view has it."""

    state: Listable
    # This is the sequence of the event that made it.
    created: int
    # These are the sequences of its latest events, oldest first.
    recent: list[int]

    @property
    def known(self) -> Versioned[Listable]:
        """The state with its version, from which a command can start without loading the history."""
        return Versioned(self.state, self.recent[-1])


class Listings(Generic[Listable]):
    """The view of one kind: either sandboxes or services."""

    def __init__(
        self,
        database: Database,
        kind: Kind[Listable],
        state_type: type[Listable],
        listed_until: Callable[[Listable], int],
    ) -> None:
        self._database = database
        self.kind: Kind[Listable] = kind
        self._state_type: type[Listable] = state_type
        self._listed_until: Callable[[Listable], int] = listed_until

    async def project(self, batch: Sequence[Recorded], report: Report) -> Write:
        """Return the write that applies a batch of events. `report` gets those that cannot be used."""
        own_events = [recorded for recorded in batch if recorded.event.kind == self.kind.name]
        stored = await self._with_ids({recorded.event.aggregate for recorded in own_events})
        changed: dict[Key, Listed[Listable]] = {}
        for recorded in own_events:
            key = (recorded.event.tenant, recorded.event.aggregate)
            after = self._apply(changed.get(key, stored.get(key)), recorded, report)
            if after:
                changed[key] = after
        return Write(_PUT, [self._row(key, listed) for key, listed in changed.items()])

    async def get(self, tenant: str, aggregate: str) -> Listed[Listable] | None:
        rows = await self._database.fetch(_GET, self.kind.name, aggregate, tenant)
        return self._from_columns(*rows[0]) if rows else None

    async def page(self, tenant: str, status: str | None, limit: int, offset: int) -> tuple[list[Listable], int]:
        """Return one page, newest first, and how many match in all. Without a status, those still listed match."""
        parameters: Row
        if status:
            condition = "status = $3"
            parameters = (self.kind.name, tenant, status)
        else:
            condition = "listed_until > $3"
            parameters = (self.kind.name, tenant, int(time.time()))
        total = await fetch_number(self._database, _COUNT_MATCHING.format(condition=condition), *parameters)
        if not limit:
            return [], total
        rows = await self._database.fetch(_PAGE_MATCHING.format(condition=condition), *parameters, limit, offset)
        return [self._decode(state) for (state,) in rows], total

    async def listed(self, tenant: str) -> AsyncIterator[Listable]:
        """Yield all that a list without a filter would show, oldest first."""
        after = 0
        while rows := await self._database.fetch(_NEXT_LISTED, self.kind.name, tenant, int(time.time()), after):
            for sequence, state in rows:
                after = sequence
                yield self._decode(state)
            # A read from SQLite never lets other tasks run.
            await asyncio.sleep(0)

    async def count(self, status: str) -> int:
        """Return how many have the status, across all tenants."""
        return await fetch_number(self._database, _COUNT_OF_ALL_TENANTS, self.kind.name, status)

    def _apply(self, before: Listed[Listable] | None, recorded: Recorded, report: Report) -> Listed[Listable] | None:
        state = self.kind.apply(before.state if before else None, recorded.event, report)
        if state is None:
            return None
        # A service's id can be deployed again, which makes a new service.
        if before is None or before.state.created_at != state.created_at:
            return Listed(state, created=recorded.sequence, recent=[recorded.sequence])
        recent = [*before.recent, recorded.sequence]
        return Listed(state, before.created, recent[-RECENT_EVENTS:])

    async def _with_ids(self, ids: set[str]) -> dict[Key, Listed[Listable]]:
        if not ids:
            return {}
        id_list, parameters = in_list(2, ids)
        rows = await self._database.fetch(_WITH_IDS.format(ids=id_list), self.kind.name, *parameters)
        return {(tenant, id_): self._from_columns(*columns) for tenant, id_, *columns in rows}

    def _row(self, key: Key, listed: Listed[Listable]) -> Row:
        """Return the parameters of `_PUT`."""
        return (
            self.kind.name,
            *key,
            listed.created,
            listed.state.status,
            self._listed_until(listed.state),
            msgspec.json.encode(listed.recent).decode(),
            msgspec.json.encode(listed.state).decode(),
        )

    def _from_columns(self, sequence: int, recent: str, state: str) -> Listed[Listable]:
        return Listed(self._decode(state), sequence, msgspec.json.decode(recent))

    def _decode(self, state: str) -> Listable:
        return msgspec.json.decode(state, type=self._state_type)


def sandboxes(database: Database) -> Listings[Sandbox]:
    return Listings(database, sandbox.KIND, Sandbox, _sandbox_listed_until)


def services(database: Database) -> Listings[Service]:
    return Listings(database, service.KIND, Service, _service_listed_until)


def _sandbox_listed_until(state: Sandbox) -> int:
    if state.status == "running":
        return _ALWAYS_LISTED
    # A lost sandbox stays listed for as long as its owner expected it to run.
    if state.status == "lost":
        return int(state.expires_at.timestamp())
    return _NOT_LISTED


def _service_listed_until(state: Service) -> int:
    return _NOT_LISTED if state.status == "deleted" else _ALWAYS_LISTED
