"""What workloads, sandboxes and services have in common: each needs a node, which runs it as a numbered attempt.

A node takes an attempt by appending a claim. Whatever it reports later names that attempt, and is refused once the
attempt has ended. That fences a node which has been replaced without knowing it.

The scheduler, and the executor's claims, leases and roll calls, know no more of the three kinds than this.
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
    """The part of its state that every workload, sandbox and service has."""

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
    # The id of the key that opens its sealed secrets.
    key_id: str | None = None
    priority: int = DEFAULT_PRIORITY
    # The next attempt may not start before this time.
    not_before: datetime | None = None
    # The number of the latest attempt. The first is 1.
    attempt: int = 0
    # Whether a node has the latest attempt now.
    claimed: bool = False
    # The node that has, or had, the latest attempt.
    node_id: str = ""

    @property
    def finished(self) -> bool:
        """Whether the work needs no node any more."""
        raise NotImplementedError

    @property
    def ready(self) -> bool:
        """Whether the work waits for a node."""
        return not (self.finished or self.claimed)

    @property
    def stop_requested(self) -> bool:
        """Whether the node should end the current attempt."""
        return False

    @property
    def needs(self) -> Needs:
        return Needs(
            isolation=self.isolation,
            runtime=self.runtime,
            environment=self.environment,
            image=self.image,
            cpus=self.limits.cpus,
            mem_mb=self.limits.mem_mb,
            key_id=self.key_id,
            kind=self.kind,
        )

    def is_on(self, attempt: int) -> bool:
        """Return whether this is the attempt that a node has now."""
        return self.claimed and self.attempt == attempt

    def require_attempt(self, attempt: int) -> None:
        """Raise Refused unless this is the attempt that a node has now."""
        if not self.is_on(attempt):
            raise Refused(f"attempt {attempt} no longer holds the {self.kind}")

    def claim(self, node_id: str) -> Fact:
        """Return the fact by which a node takes the next attempt."""
        raise Refused(f"a {self.kind} cannot be claimed")

    def lose(self, attempt: int, error: str, output_sequence: int) -> Fact:
        """Return the fact that an attempt ended without a result. Its last chunk of output is at `output_sequence`."""
        raise NotImplementedError
