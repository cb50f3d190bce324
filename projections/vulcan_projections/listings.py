"""The views of sandboxes and of services: each one's state, as the fold of its events."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Generic, TypeVar

import msgspec
from msgspec import Struct

from vulcan_events import sandbox, service
from vulcan_events.aggregate import Kind
from vulcan_events.envelope import Recorded
from vulcan_events.log.events import Versioned
from vulcan_events.passed_over import Report
from vulcan_events.sandbox import Sandbox
from vulcan_events.service import Service
from vulcan_projections.database import Database, Write, among

Listable = TypeVar("Listable", bound=Sandbox | Service)

RECENT_EVENTS = 20
_ALWAYS = 2**62
_PUT = """
    INSERT INTO listings VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
    ON CONFLICT (kind, id, tenant) DO UPDATE SET sequence = $4, status = $5, listed_until = $6, recent = $7, state = $8
"""
_ROWS = "SELECT tenant, id, sequence, recent, state FROM listings WHERE kind = $1"
_LISTED = """
    SELECT sequence, state FROM listings WHERE kind = $1 AND tenant = $2 AND listed_until > $3 AND sequence > $4
    ORDER BY sequence LIMIT 20
"""
_COUNT = "SELECT COUNT(*) FROM listings WHERE kind = $1 AND status = $2"


class Listed(Struct, Generic[Listable], frozen=True):
    state: Listable
    created: int
    recent: list[int]

    @property
    def known(self) -> Versioned[Listable]:
        return Versioned(self.state, self.recent[-1])


class Listings(Generic[Listable]):
    def __init__(
        self, database: Database, kind: Kind[Listable], shape: type[Listable], listed_until: Callable[[Listable], int]
    ) -> None:
        self._database = database
        self.kind: Kind[Listable] = kind
        self._shape: type[Listable] = shape
        self._listed_until: Callable[[Listable], int] = listed_until

    async def project(self, batch: Sequence[Recorded], report: Report) -> Write:
        batch = [recorded for recorded in batch if recorded.event.kind == self.kind.name]
        condition, ids = among("id", 2, {recorded.event.aggregate for recorded in batch})
        rows: dict[tuple[str, str], Listed[Listable]] = await self._load(condition, *ids) if batch else {}
        changed: set[tuple[str, str]] = set()
        for recorded in batch:
            name: tuple[str, str] = (recorded.event.tenant, recorded.event.aggregate)
            changed.add(name)
            if row := self._applied(rows.get(name), recorded, report):
                rows[name] = row
        return Write(
            _PUT, [(self.kind.name, *name, *self._columns(row)) for name, row in rows.items() if name in changed]
        )

    def _applied(self, before: Listed[Listable] | None, recorded: Recorded, report: Report) -> Listed[Listable] | None:
        state = self.kind.apply(before.state if before else None, recorded.event, report)
        if state is None:
            return None
        if before is None or before.state.created_at != state.created_at:
            return Listed(state, recorded.sequence, [recorded.sequence])
        return Listed(state, before.created, [*before.recent, recorded.sequence][-RECENT_EVENTS:])

    async def get(self, tenant: str, aggregate: str) -> Listed[Listable] | None:
        return (await self._load("id = $2 AND tenant = $3", aggregate, tenant)).get((tenant, aggregate))

    async def page(self, tenant: str, status: str | None, limit: int, offset: int) -> tuple[list[Listable], int]:
        """Newest first, and how many match in all."""
        matching, value = ("status = $3", status) if status else ("listed_until > $3", int(time.time()))
        source = f"FROM listings WHERE kind = $1 AND tenant = $2 AND {matching}"
        parameters = (self.kind.name, tenant, value)
        [(total,)] = await self._database.fetch(f"SELECT COUNT(*) {source}", *parameters)
        sql = f"SELECT state {source} ORDER BY sequence DESC LIMIT $4 OFFSET $5"
        rows = await self._database.fetch(sql, *parameters, limit, offset) if limit else ()
        return [msgspec.json.decode(state, type=self._shape) for (state,) in rows], total

    async def listed(self, tenant: str) -> AsyncIterator[Listable]:
        """Yield all that a list without a filter would show, oldest first."""
        after = 0
        while rows := await self._database.fetch(_LISTED, self.kind.name, tenant, int(time.time()), after):
            after = rows[-1][0]
            for _, state in rows:
                yield msgspec.json.decode(state, type=self._shape)
            await asyncio.sleep(0)

    async def count(self, status: str) -> int:
        """Of all tenants."""
        return int((await self._database.fetch(_COUNT, self.kind.name, status))[0][0])

    def _columns(self, row: Listed[Listable]) -> tuple[object, ...]:
        recent, state = (msgspec.json.encode(each).decode() for each in (row.recent, row.state))
        return row.created, row.state.status, self._listed_until(row.state), recent, state

    async def _load(self, condition: str, *parameters: str) -> dict[tuple[str, str], Listed[Listable]]:
        rows = await self._database.fetch(f"{_ROWS} AND {condition}", self.kind.name, *parameters)
        return {
            (tenant, id_): Listed(msgspec.json.decode(state, type=self._shape), created, msgspec.json.decode(recent))
            for tenant, id_, created, recent, state in rows
        }


def sandboxes(database: Database) -> Listings[Sandbox]:
    """One that was lost stays listed for as long as its owner expected it to run."""

    def listed_until(state: Sandbox) -> int:
        return {"running": _ALWAYS, "lost": int(state.expires_at.timestamp())}.get(state.status, 0)

    return Listings(database, sandbox.KIND, Sandbox, listed_until)


def services(database: Database) -> Listings[Service]:
    return Listings(database, service.KIND, Service, lambda state: 0 if state.status == "deleted" else _ALWAYS)
