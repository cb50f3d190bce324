"""What workloads, sandboxes and services have in common: each needs a node, and holds it by an attempt.

The scheduler and the executor's claims, leases and roll calls know no more of them than this.
"""

from datetime import datetime
from typing import ClassVar

from msgspec import Struct

from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Fact, Trace
from vulcan_events.node import Needs, WorkKind
from vulcan_events.program import Limits

DEFAULT_PRIORITY = 5


class Work(Struct, frozen=True, kw_only=True, tag_field="kind", tag=str.lower):
    kind: ClassVar[WorkKind]

    tenant: str
    id: str
    runtime: str
    isolation: str
    limits: Limits
    trace: Trace | None
    created_at: datetime
    environment: str | None = None
    image: str | None = None
    key_id: str | None = None
    priority: int = DEFAULT_PRIORITY
    # Of the next attempt.
    not_before: datetime | None = None
    attempt: int = 0
    # Whether a node holds the current attempt.
    claimed: bool = False
    node_id: str = ""

    @property
    def finished(self) -> bool:
        """Whether it needs no node any more."""
        raise NotImplementedError

    @property
    def ready(self) -> bool:
        """Whether it waits for a node."""
        return not (self.finished or self.claimed)

    @property
    def stop_requested(self) -> bool:
        """Whether the node should end the current attempt."""
        return False

    @property
    def needs(self) -> Needs:
        size = self.limits.cpus, self.limits.mem_mb
        return Needs(self.isolation, self.runtime, self.environment, self.image, *size, self.key_id, self.kind)

    def is_on(self, attempt: int) -> bool:
        return self.claimed and self.attempt == attempt

    def require_attempt(self, attempt: int) -> None:
        if not self.is_on(attempt):
            raise Refused(f"attempt {attempt} no longer holds the {self.kind}")

    def claim(self, node_id: str) -> Fact:
        raise Refused(f"a {self.kind} cannot be claimed")

    def lose(self, attempt: int, error: str, output_sequence: int) -> Fact:
        """The attempt ended without a result."""
        raise NotImplementedError
