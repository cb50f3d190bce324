"""Services and their events, as this face shows them."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec import Struct, field

from vulcan.api.core import waiting
from vulcan.api.faces.services.releases import format_of
from vulcan_events import service as model
from vulcan_events.envelope import Recorded
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Inspect, Vitals
from vulcan_events.workload import Result


class Stamped(Struct, kw_only=True):
    timestamp: datetime = field(default_factory=lambda: datetime.now(UTC))


class ServiceEvent(Struct):
    id: int
    event_type: str
    timestamp: datetime
    service_id: str
    payload: dict[str, Any]

    @classmethod
    def of(cls, recorded: Recorded) -> "ServiceEvent | None":
        event, fact = recorded.event, recorded.event.fact()
        if fact is None:
            return None
        names = {model.LimitExceeded: model.LIMIT_EXCEEDED, model.AtomUsageHigh: "atom_usage_high"}
        payload = msgspec.structs.asdict(fact)
        if release := payload.pop("release", None):
            payload = {"format": format_of(release.runtime), "isolation": release.isolation}
        if result := payload.pop("result", None):
            payload |= {
                "reason": _reason(result),
                "error": result.error,
                "exit_code": result.exit_code,
                "signal": result.signal,
            }
        return cls(
            recorded.sequence, names.get(type(fact), event.type.replace(".", "_")), event.time, event.aggregate, payload
        )


class Service(Struct, kw_only=True):
    service_id: str
    status: model.Status
    alive: bool
    format: str
    isolation: str
    version: int
    port: int | None
    node_id: str | None
    restarts: int
    created_at: datetime
    updated_at: datetime
    started_at: datetime | None
    crashed_at: datetime | None
    crash_reason: str | None
    # How the latest instance failed, for people.
    error: str
    exit_code: int | None
    # For people: why no instance runs, while one is to follow.
    waiting_for: str | None
    # Empty unless it is alive.
    metadata: dict[str, int | None]


class ServiceDetail(Service, kw_only=True):
    recent_events: list[ServiceEvent]
    timestamp: datetime


class ServicePage(Stamped):
    services: list[Service]
    total: int
    limit: int
    offset: int


class Accepted(Stamped):
    service_id: str
    status: str
    message: str


class Termination(Accepted):
    grace_period_ms: int


async def shown(log: Log, tenant: str, services: Sequence[model.Service]) -> list[Service]:
    by_node = defaultdict(list)
    for service in services:
        if service.claimed:
            by_node[service.node_id].append(service.id)
    asking = (log.dispatch.ask(node, Inspect(tenant, tuple(ids)), dict[str, Vitals]) for node, ids in by_node.items())
    vitals = {name: each for answer in await asyncio.gather(*asking) for name, each in (answer or {}).items()}
    reasons = await waiting.reasons(log.dispatch, services)
    return [_summary(service, vitals.get(service.id), reasons[service.id]) for service in services]


def _summary(service: model.Service, vitals: Vitals | None, waiting_for: str | None) -> Service:
    crashed, result = service.status == "crashed", service.result or Result()
    measured = msgspec.structs.asdict(vitals) if vitals else dict.fromkeys(Vitals.__struct_fields__)
    return Service(
        service_id=service.id,
        status=service.status,
        alive=service.claimed,
        format=format_of(service.runtime),
        isolation=service.isolation,
        version=service.version,
        port=service.release.port,
        node_id=service.node_id if service.claimed else None,
        restarts=service.restarts,
        created_at=service.created_at,
        updated_at=service.updated_at,
        started_at=service.started_at,
        crashed_at=service.updated_at if crashed else None,
        crash_reason=_reason(result) if crashed else None,
        error=result.error,
        exit_code=result.exit_code,
        waiting_for=waiting_for,
        metadata=measured if service.claimed else {},
    )


def _reason(result: Result) -> str | None:
    return model.LIMIT_EXCEEDED if model.breach(result) else result.reason
