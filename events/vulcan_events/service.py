"""The service: a program that is kept running. Its id is its owner's choice, and is free again after a delete.

A *release* is one version of the service, and an *instance* is one attempt to run it. What follows the end of an
instance depends on why it ended:

- If it exited without failing, the service is `stopped`.
- If it failed, another follows after a pause. After too many failures in a short time, the service is `crashed`.
- If it was lost with its node, or stopped for a new release, another follows at once.
- If it was stopped for a delete, the service is `deleted`.

An update starts a stopped or crashed service again.
"""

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

# A service has crashed when it fails more often than this within the window.
MAX_RESTARTS = 5
RESTART_WINDOW_S = 60
DEFAULT_GRACE_MS = 5000
LIMIT_EXCEEDED = "resource_limit_exceeded"
_BACKOFF = Retry(delay_s=0.2)
# The limits that can end an instance, the likeliest cause first.
_FATAL_LIMITS = ("memory", "disk", "processes")

Status = Literal["deployed", "running", "restarting", "terminating", "stopped", "crashed", "deleted"]


class Release(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One version of a service: all that it takes to start it. `limits.timeout_s` does not apply."""

    runtime: Token
    isolation: Token
    limits: Limits
    environment: Token | None = None
    image: str | None = None
    port: int | None = None
    # A small program is in the event; a large one is a blob that holds the same JSON.
    program: Program | None = None
    program_blob: Blob | None = None
    secrets: Sealed | None = None

    @property
    def needs(self) -> Needs:
        return Needs(
            isolation=self.isolation,
            runtime=self.runtime,
            environment=self.environment,
            image=self.image,
            cpus=self.limits.cpus,
            mem_mb=self.limits.mem_mb,
            key_id=self.secrets.key_id if self.secrets else None,
            kind="service",
        )


class Deployed(Fact, frozen=True):
    """A service was created, under an id that is new or whose earlier service was deleted."""

    type: ClassVar[str] = "service.deployed"
    release: Release
    # The output is stored under this id, which keeps it apart from that of an earlier service with the same id.
    output_id: Token


class Updated(Fact, frozen=True):
    """The service has a new release. An instance that is running is to be stopped, and the new release started."""

    type: ClassVar[str] = "service.updated"
    release: Release


class Started(Fact, frozen=True):
    """A node has claimed the next instance."""

    type: ClassVar[str] = "service.started"
    attempt: int
    node_id: Token


class LimitExceeded(Fact, frozen=True):
    """An instance has reached one of its limits."""

    type: ClassVar[str] = "service.limit_exceeded"
    attempt: int
    limit: str


class AtomUsageHigh(Fact, frozen=True):
    """An Elixir instance has made many atoms, which the BEAM never frees. `usage` is their number."""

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
    """An instance exited without failing, and none will follow."""

    type: ClassVar[str] = "service.stopped"
    attempt: int
    result: Result


class Crashed(Fact, frozen=True):
    """An instance failed after too many restarts, and none will follow."""

    type: ClassVar[str] = "service.crashed"
    attempt: int
    result: Result


class Terminating(Fact, frozen=True):
    """A delete was asked for. The running instance has `grace_ms` to exit before it is killed."""

    type: ClassVar[str] = "service.terminating"
    grace_ms: Count


class Deleted(Fact, frozen=True):
    type: ClassVar[str] = "service.deleted"
    # If an instance was running, this says how it ended.
    result: Result | None = None


class Service(Work, frozen=True, kw_only=True):
    """The state of a service."""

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
    # The times of the failures that were within the restart window at the latest failure.
    failures: tuple[datetime, ...] = ()
    started_at: datetime | None = None
    # The result of the latest instance that ended by itself.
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
        if self.status == "terminating":
            return Deleted()
        return Lost(attempt, error)

    def report(self, attempt: int, result: Result, now: datetime, jitter: float) -> Fact:
        """Return the fact that follows from an instance's result. `jitter` is from 0 to 1, and lengthens a pause."""
        self.require_attempt(attempt)
        if self.status == "terminating":
            return Deleted(result)
        if self.outdated:
            return Replaced(attempt)
        if not result.reason:
            return Stopped(attempt, result)
        failures = len(_within_window(self.failures, now)) + 1
        if failures > MAX_RESTARTS:
            return Crashed(attempt, result)
        pause = timedelta(seconds=_BACKOFF.pause_s(failures, jitter))
        return Restarting(attempt, result, not_before=now + pause)

    def delete(self, grace_ms: int) -> Terminating | Deleted:
        """Delete the service at once if no instance runs, and otherwise ask the instance to end first."""
        return Terminating(grace_ms) if self.claimed else Deleted()


def breach(result: Result) -> str | None:
    """Return the limit that most likely made an instance fail, or None if it did not fail at a limit."""
    if not result.reason:
        return None
    for limit in _FATAL_LIMITS:
        if limit in result.limits_reached:
            return limit
    return None


def evolve(service: Service | None, event: Event, fact: Fact) -> Service:
    """Return the service after a fact, or raise Refused if the fact cannot follow."""
    if service is None or service.status == "deleted":
        if not isinstance(fact, Deployed):
            raise Refused("the service does not exist")
        # Attempts go on counting, so that a node which ran the earlier service stays fenced.
        return _create(event, fact, attempt=service.attempt if service else 0)
    return replace(_change(service, event, fact), updated_at=event.time)


KIND = Kind("service", evolve)


def _change(service: Service, event: Event, fact: Fact) -> Service:
    is_wanted = service.status != "terminating"
    match fact:
        case Updated() if is_wanted:
            return _update(service, event, fact.release)
        case Started() if service.ready and fact.attempt == service.attempt + 1:
            return _begin_instance(service, event, fact)
        case LimitExceeded() | AtomUsageHigh() if service.is_on(fact.attempt):
            return service
        case Restarting() if is_wanted and service.is_on(fact.attempt):
            return _count_failure(service, event, fact)
        case Lost() | Replaced() if is_wanted and service.is_on(fact.attempt):
            return replace(service, status="restarting", claimed=False, outdated=False, not_before=None)
        case Stopped() if is_wanted and service.is_on(fact.attempt):
            return replace(service, status="stopped", claimed=False, result=fact.result)
        case Crashed() if is_wanted and service.is_on(fact.attempt):
            return replace(service, status="crashed", claimed=False, result=fact.result)
        case Terminating() if service.claimed:
            return replace(service, status="terminating", grace_ms=fact.grace_ms)
        case Deleted():
            return replace(service, status="deleted", claimed=False)
    raise Refused(f"{fact.type} cannot happen to a service that is {service.status}")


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
    return _with_release(service, release)


def _update(service: Service, event: Event, release: Release) -> Service:
    """Give the service a new release, which starts with none of the old one's failures against it."""
    return replace(
        _with_release(service, release),
        status=service.status if service.claimed else "deployed",
        outdated=service.claimed,
        version=service.version + 1,
        trace=event.trace,
        failures=(),
        not_before=None,
        result=None,
    )


def _begin_instance(service: Service, event: Event, fact: Started) -> Service:
    return replace(
        service, status="running", attempt=fact.attempt, claimed=True, node_id=fact.node_id, started_at=event.time
    )


def _count_failure(service: Service, event: Event, fact: Restarting) -> Service:
    return replace(
        service,
        status="restarting",
        claimed=False,
        not_before=fact.not_before,
        result=fact.result,
        failures=(*_within_window(service.failures, event.time), event.time),
        restarts=service.restarts + 1,
    )


def _with_release(service: Service, release: Release) -> Service:
    """Set the release, and copy from it the fields that the scheduler reads on all work."""
    return replace(
        service,
        release=release,
        runtime=release.runtime,
        isolation=release.isolation,
        limits=release.limits,
        environment=release.environment,
        image=release.image,
        key_id=release.needs.key_id,
    )


def _within_window(failures: tuple[datetime, ...], now: datetime) -> tuple[datetime, ...]:
    return tuple(failed_at for failed_at in failures if (now - failed_at).total_seconds() < RESTART_WINDOW_S)
