"""Compiles a service's release when an API node asks, before the release is recorded."""

from collections import Counter

from vulcan.executor.attempts.runner import Runner
from vulcan.machine.link import MachineLost
from vulcan_events.log import Log, dispatch
from vulcan_events.log.errors import BlobMissing, LogUnavailable
from vulcan_events.workload import Result

# Checks take none of the node's slots, so they have bounds of their own.
_MAX_CHECKS = 6
_MAX_CHECKS_OF_A_TENANT = 4


class ReleaseChecks:
    """The checks that are under way on this node."""

    def __init__(self, log: Log, runner: Runner) -> None:
        self._log = log
        self._runner = runner
        self._count_by_tenant: Counter[str] = Counter()

    async def check(self, asked: dispatch.Check) -> Result | None:
        """Return how compiling a release ended, or None if this node cannot tell now and the asker should try again."""
        tenant, release = asked.tenant, asked.release
        if self._count_by_tenant.total() >= _MAX_CHECKS or self._count_by_tenant[tenant] >= _MAX_CHECKS_OF_A_TENANT:
            return None
        self._count_by_tenant[tenant] += 1
        try:
            program = await self._log.program(release)
            return await self._runner.check(tenant, release.needs, program, release.limits)
        except (BlobMissing, LogUnavailable, MachineLost):
            return None
        finally:
            self._count_by_tenant[tenant] -= 1
            if self._count_by_tenant[tenant] == 0:
                del self._count_by_tenant[tenant]
