"""The sandbox: a machine that stays on one node until its lease ends. Its files and output stay there too."""

import re
from datetime import datetime
from typing import ClassVar, Literal, NamedTuple

from msgspec.structs import replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Count
from vulcan_events.envelope import Event, Fact, Instant, Token
from vulcan_events.node import WorkKind
from vulcan_events.program import Limits
from vulcan_events.work import Work

Status = Literal["running", "destroyed", "expired", "lost"]
# The form of a broker's or a worker's name within a sandbox's id. It has no hyphen, since hyphens separate the parts.
COMPONENT_PATTERN = r"[A-Za-z0-9_]{1,64}"
_ID = re.compile(
    rf"sbx-({COMPONENT_PATTERN})-({COMPONENT_PATTERN})-([0-9a-f]{{8}}(?:-[0-9a-f]{{4}}){{3}}-[0-9a-f]{{12}})"
)


class Id(NamedTuple):
    """A sandbox's id, in parts. It names the sandbox's node, so that a broker can route to it without asking anyone."""

    broker: str
    worker: str
    uuid: str

    @classmethod
    def parse(cls, text: str) -> "Id | None":
        """Return the parts of an id, or None if the text is not a sandbox's id."""
        parts = _ID.fullmatch(text)
        return cls(*parts.groups()) if parts else None

    def text(self) -> str:
        return f"sbx-{self.broker}-{self.worker}-{self.uuid}"


class Created(Fact, frozen=True, kw_only=True, omit_defaults=True):
    """A node has started a sandbox. A sandbox never queues, so this is also the node's claim."""

    type: ClassVar[str] = "sandbox.created"
    node_id: Token
    isolation: Token
    limits: Limits
    expires_at: Instant
    environment: Token | None = None
    image: str | None = None
    hardware_sku: str = ""


class LeaseChanged(Fact, frozen=True):
    type: ClassVar[str] = "sandbox.lease_changed"
    expires_at: Instant


class ExecStarted(Fact, frozen=True, kw_only=True):
    type: ClassVar[str] = "sandbox.exec_started"
    exec_id: Token
    # This is a language, `shell` or `terminal`.
    runtime: Token
    # Only the beginning of the command or the code is recorded.
    command: str
    cwd: str


class ExecEnded(Fact, frozen=True, kw_only=True):
    type: ClassVar[str] = "sandbox.exec_ended"
    exec_id: Token
    exit_code: int
    duration_ms: Count
    reason: str | None = None


class Destroyed(Fact, frozen=True):
    """The sandbox was ended on request."""

    type: ClassVar[str] = "sandbox.destroyed"


class Expired(Fact, frozen=True):
    """The sandbox's lease ran out."""

    type: ClassVar[str] = "sandbox.expired"


class Lost(Fact, frozen=True):
    """The sandbox ended with its machine or its node."""

    type: ClassVar[str] = "sandbox.lost"
    error: str


class Sandbox(Work, frozen=True, kw_only=True):
    """The state of a sandbox. It has one attempt, which is claimed from the start."""

    kind: ClassVar[WorkKind] = "sandbox"

    expires_at: datetime
    hardware_sku: str = ""
    status: Status = "running"
    # If the sandbox was lost, this says why.
    reason: str | None = None
    ended_at: datetime | None = None
    execs: int = 0

    @property
    def finished(self) -> bool:
        return self.status != "running"

    def lose(self, attempt: int, error: str, output_sequence: int) -> Lost:
        self.require_attempt(attempt)
        return Lost(error)


def evolve(sandbox: Sandbox | None, event: Event, fact: Fact) -> Sandbox:
    """Return the sandbox after a fact, or raise Refused if the fact cannot follow."""
    if sandbox is None:
        if not isinstance(fact, Created):
            raise Refused("the sandbox does not exist")
        return _create(event, fact)
    if sandbox.finished:
        raise Refused(f"the sandbox is already {sandbox.status}")
    match fact:
        case LeaseChanged():
            return replace(sandbox, expires_at=fact.expires_at)
        case ExecStarted():
            return replace(sandbox, execs=sandbox.execs + 1)
        case ExecEnded():
            return sandbox
        case Destroyed():
            return _end(sandbox, event, "destroyed")
        case Expired():
            return _end(sandbox, event, "expired")
        case Lost():
            return _end(sandbox, event, "lost", reason=fact.error)
    raise Refused(f"{fact.type} cannot happen to a sandbox")


KIND = Kind("sandbox", evolve)


def _create(event: Event, fact: Created) -> Sandbox:
    return Sandbox(
        tenant=event.tenant,
        id=event.aggregate,
        runtime="oci" if fact.image else "bash",
        isolation=fact.isolation,
        limits=fact.limits,
        trace=event.trace,
        created_at=event.time,
        environment=fact.environment,
        image=fact.image,
        attempt=1,
        claimed=True,
        node_id=fact.node_id,
        expires_at=fact.expires_at,
        hardware_sku=fact.hardware_sku,
    )


def _end(sandbox: Sandbox, event: Event, status: Status, reason: str | None = None) -> Sandbox:
    return replace(sandbox, status=status, reason=reason, claimed=False, ended_at=event.time)
