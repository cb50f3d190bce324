"""A request for a workload that has been validated, and the fact that records it. Nothing here does I/O."""

from datetime import datetime

from msgspec import Struct

from vulcan_events.content import Blob
from vulcan_events.node import Needs, Venue
from vulcan_events.program import Limits, Program, Sealed
from vulcan_events.work import DEFAULT_PRIORITY
from vulcan_events.workload import Retry, Submitted


class Order(Struct, frozen=True, kw_only=True):
    """A validated request for a workload, which has been neither routed nor recorded yet."""

    # The isolation in here is the one that was asked for, so it may be `auto`.
    needs: Needs
    program: Program
    limits: Limits
    labels: dict[str, str]
    sealed: Sealed | None = None
    # The secrets in clear are never recorded. They only tell a repeated request from a different one.
    secrets: dict[str, str] | None = None
    held: bool = False
    stdin_open: bool = False
    priority: int = DEFAULT_PRIORITY
    not_before: datetime | None = None
    retry: Retry | None = None
    rerun_of: str | None = None

    def submitted(
        self,
        isolation: str,
        *,
        checker: Venue | None = None,
        program: Program | None = None,
        program_blob: Blob | None = None,
        input_hash: str = "",
        request_hash: str = "",
    ) -> Submitted:
        """Return the fact that records this order, once routing has given it `isolation`, and placed any `checker`.

        Pass the program as `Log.store_program` returned it: a small one as `program`, a large one as `program_blob`.
        """
        return Submitted(
            runtime=self.needs.runtime,
            isolation=isolation,
            requested_isolation=self.needs.isolation,
            environment=self.needs.environment,
            image=self.needs.image,
            limits=self.limits,
            held=self.held,
            input_hash=input_hash,
            stdin_open=self.stdin_open,
            case_count=len(self.program.judging.cases) if self.program.judging else 0,
            checker=checker,
            labels=self.labels,
            priority=self.priority,
            not_before=self.not_before,
            retry=self.retry,
            program=program,
            program_blob=program_blob,
            secrets=self.sealed,
            request_hash=request_hash,
            rerun_of=self.rerun_of,
        )
