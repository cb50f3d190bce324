"""Services and their events, as this face shows them."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec import Struct, field

from vulcan import catalog
from vulcan.api.core import waiting
from vulcan.api.core.context import Context
from vulcan_events import service as model
from vulcan_events.envelope import Fact, Recorded
from vulcan_events.log.dispatch import Vitals
from vulcan_events.workload import Result

# Any other event is named by its type, with `_` for the dot.
_EVENT_NAMES: dict[type[Fact], str] = {
    model.LimitExceeded: model.LIMIT_EXCEEDED,
    model.AtomUsageHigh: "atom_usage_high",
}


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
        """Return an event as this face shows it, or None for one of a type that this version does not know."""
        event = recorded.event
        fact = event.fact()
        if fact is None:
            return None
        name = _EVENT_NAMES.get(type(fact), event.type.replace(".", "_"))
        return cls(recorded.sequence, name, event.time, event.aggregate, _payload(fact))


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
    # This tells people how the latest instance failed.
    error: str
    exit_code: int | None
    # This tells people why no instance runs, while one is to follow.
    waiting_for: str | None
    # This is what the instance uses now, and is empty unless the service is alive.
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


async def summaries(context: Context, tenant: str, services: Sequence[model.Service]) -> list[Service]:
    """Return the services as this face shows them, with what each uses now and what it waits for."""
    vitals = await context.services.vitals(tenant, services)
    reasons = await waiting.reasons(context.log.dispatch, services)
    return [_summary(service, vitals.get(service.id), reasons[service.id]) for service in services]


def _summary(service: model.Service, vitals: Vitals | None, waiting_for: str | None) -> Service:
    crashed = service.status == "crashed"
    result = service.result or Result()
    measured = msgspec.structs.asdict(vitals) if vitals else dict.fromkeys(Vitals.__struct_fields__)
    return Service(
        service_id=service.id,
        status=service.status,
        alive=service.claimed,
        format=_format_of(service.runtime),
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


def _payload(fact: Fact) -> dict[str, Any]:
    """Return a fact's fields. A release and a result are only summarised."""
    payload = msgspec.structs.asdict(fact)
    if release := payload.pop("release", None):
        payload = {"format": _format_of(release.runtime), "isolation": release.isolation}
    if result := payload.pop("result", None):
        payload.update(reason=_reason(result), error=result.error, exit_code=result.exit_code, signal=result.signal)
    return payload


def _format_of(runtime: str) -> str:
    """Return the `format` that asks for a runtime. One that the catalog does not know is shown by its own name."""
    try:
        return catalog.runtime(runtime).service_format or runtime
    except KeyError:
        return runtime


def _reason(result: Result) -> str | None:
    return model.LIMIT_EXCEEDED if model.breach(result) else result.reason
