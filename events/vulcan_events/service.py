"""The service: a program that is kept running. Its id is its owner's choice, and is free again after a delete."""

from datetime import datetime, timedelta
from typing import ClassVar, Literal

from msgspec import Struct
from msgspec.structs import replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Blob, Count
from vulcan_events.envelope import Event, Fact, Instant, Token
from vulcan_events.node import Needs, WorkKind
from vulcan_events.program import Limits, Program, Sealed
from vulcan_events.work import Work
from vulcan_events.workload import Result, Retry

MAX_RESTARTS, RESTART_WINDOW_S = 5, 60
DEFAULT_GRACE_MS = 5000
LIMIT_EXCEEDED = "resource_limit_exceeded"
_BACKOFF = Retry(delay_s=0.2)

Status = Literal["deployed", "running", "restarting", "terminating", "stopped", "crashed", "deleted"]


class Release(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One version of a service: all that it takes to start it. `limits.timeout_s` does not apply."""

    runtime: Token
    isolation: Token
    limits: Limits
    environment: Token | None = None
    image: str | None = None
    port: int | None = None
    program: Program | None = None
    program_blob: Blob | None = None
    secrets: Sealed | None = None

    @property
    def needs(self) -> Needs:
        size, key_id = (self.limits.cpus, self.limits.mem_mb), self.secrets.key_id if self.secrets else None
        return Needs(self.isolation, self.runtime, self.environment, self.image, *size, key_id, "service")


class Deployed(Fact, frozen=True):
    type: ClassVar[str] = "service.deployed"
    release: Release
    # Names its output, apart from that of an earlier service with the same id.
    output_id: Token


class Updated(Fact, frozen=True):
    """An instance that is running is to be stopped, and the new release started."""

    type: ClassVar[str] = "service.updated"
    release: Release


class Started(Fact, frozen=True):
    type: ClassVar[str] = "service.started"
    attempt: int
    node_id: Token


class LimitExceeded(Fact, frozen=True):
    type: ClassVar[str] = "service.limit_exceeded"
    attempt: int
    limit: str


class AtomUsageHigh(Fact, frozen=True):
    type: ClassVar[str] = "service.atom_usage_high"
    attempt: int
    usage: Count


class Restarting(Fact, frozen=True):
    """An instance failed, and another will follow."""

    type: ClassVar[str] = "service.restarting"
    attempt: int
    result: Result
    not_before: Instant


class Lost(Fact, frozen=True):
    """An instance ended with its node, and another will follow."""

    type: ClassVar[str] = "service.lost"
    attempt: int
    error: str


class Replaced(Fact, frozen=True):
    """An instance of an older release has ended."""

    type: ClassVar[str] = "service.replaced"
    attempt: int


class Stopped(Fact, frozen=True):
    type: ClassVar[str] = "service.stopped"
    attempt: int
    result: Result


class Crashed(Fact, frozen=True):
    type: ClassVar[str] = "service.crashed"
    attempt: int
    result: Result


class Terminating(Fact, frozen=True):
    type: ClassVar[str] = "service.terminating"
    grace_ms: Count


class Deleted(Fact, frozen=True):
    type: ClassVar[str] = "service.deleted"
    # How its last instance ended, where one was running.
    result: Result | None = None


class Service(Work, frozen=True, kw_only=True):
    kind: ClassVar[WorkKind] = "service"

    release: Release
    output_id: str
    updated_at: datetime
    status: Status = "deployed"
    version: int = 1
    # Whether the instance that runs is of an older release.
    outdated: bool = False
    grace_ms: int = DEFAULT_GRACE_MS
    restarts: int = 0
    # Those within the window.
    failures: tuple[datetime, ...] = ()
    started_at: datetime | None = None
    # Of the latest instance that ended by itself.
    result: Result | None = None

    @property
    def finished(self) -> bool:
        return self.status in ("stopped", "crashed", "deleted")

    @property
    def stop_requested(self) -> bool:
        return self.outdated or self.status == "terminating"

    def claim(self, node_id: str) -> Started:
        return Started(self.attempt + 1, node_id)

    def lose(self, attempt: int, error: str, output_sequence: int) -> Lost | Deleted:
        self.require_attempt(attempt)
        return Deleted() if self.status == "terminating" else Lost(attempt, error)

    def report(self, attempt: int, result: Result, now: datetime, jitter: float) -> Fact:
        self.require_attempt(attempt)
        if self.status == "terminating":
            return Deleted(result)
        if self.outdated:
            return Replaced(attempt)
        if not result.reason:
            return Stopped(attempt, result)
        if (failures := len(_within_window(self.failures, now)) + 1) > MAX_RESTARTS:
            return Crashed(attempt, result)
        return Restarting(attempt, result, now + timedelta(seconds=_BACKOFF.pause_s(failures, jitter)))

    def delete(self, grace_ms: int) -> Terminating | Deleted:
        return Terminating(grace_ms) if self.claimed else Deleted()


def breach(result: Result) -> str | None:
    """The limit that most likely ended an instance."""
    return next(
        (each for each in ("memory", "disk", "processes") if result.reason and each in result.limits_reached), None
    )


def evolve(service: Service | None, event: Event, fact: Fact) -> Service:
    if service is None or service.status == "deleted":
        if not isinstance(fact, Deployed):
            raise Refused("the service does not exist")
        # Attempts go on counting, so that a node which held the earlier service stays fenced.
        return _create(event, fact, service.attempt if service else 0)
    if (changed := _changed(service, event, fact)) is None:
        raise Refused(f"{fact.type} cannot happen to a service that is {service.status}")
    return replace(changed, updated_at=event.time)


KIND = Kind("service", evolve)


def _changed(service: Service, event: Event, fact: Fact) -> Service | None:
    staying = service.status != "terminating"
    match fact:
        case Updated() if staying:
            status = service.status if service.claimed else "deployed"
            renewed = replace(
                service, status=status, outdated=service.claimed, failures=(), not_before=None, result=None
            )
            return _released(replace(renewed, version=service.version + 1, trace=event.trace), fact.release)
        case Started() if service.ready and fact.attempt == service.attempt + 1:
            return replace(
                service,
                status="running",
                attempt=fact.attempt,
                claimed=True,
                node_id=fact.node_id,
                started_at=event.time,
            )
        case LimitExceeded() | AtomUsageHigh() if service.is_on(fact.attempt):
            return service
        case Restarting() if staying and service.is_on(fact.attempt):
            failures = (*_within_window(service.failures, event.time), event.time)
            ended = replace(service, result=fact.result, failures=failures, restarts=service.restarts + 1)
            return replace(ended, status="restarting", claimed=False, not_before=fact.not_before)
        case Lost() | Replaced() if staying and service.is_on(fact.attempt):
            return replace(service, status="restarting", claimed=False, outdated=False, not_before=None)
        case Stopped() | Crashed() if staying and service.is_on(fact.attempt):
            status = "stopped" if isinstance(fact, Stopped) else "crashed"
            return replace(service, status=status, claimed=False, result=fact.result)
        case Terminating() if service.claimed:
            return replace(service, status="terminating", grace_ms=fact.grace_ms)
        case Deleted():
            return replace(service, status="deleted", claimed=False)
    return None


def _create(event: Event, fact: Deployed, attempt: int) -> Service:
    release = fact.release
    service = Service(
        tenant=event.tenant,
        id=event.aggregate,
        runtime=release.runtime,
        isolation=release.isolation,
        limits=release.limits,
        trace=event.trace,
        created_at=event.time,
        attempt=attempt,
        release=release,
        output_id=fact.output_id,
        updated_at=event.time,
    )
    return _released(service, release)


def _released(service: Service, release: Release) -> Service:
    shared = {name: getattr(release, name) for name in ("runtime", "isolation", "limits", "environment", "image")}
    return replace(service, release=release, key_id=release.needs.key_id, **shared)


def _within_window(failures: tuple[datetime, ...], now: datetime) -> tuple[datetime, ...]:
    return tuple(each for each in failures if (now - each).total_seconds() < RESTART_WINDOW_S)
