"""Gathers what judging a program takes beside the program itself: its checker, and the uploads that its cases name."""

import hashlib
from functools import partial

from vulcan.buffering.spool import Payload
from vulcan.executor.attempts.judging import cases
from vulcan.executor.attempts.judging.checker import ReadyChecker, checker_limits
from vulcan.executor.attempts.launch import Launch
from vulcan.executor.attempts.planning import PlannedJudging
from vulcan.executor.attempts.preparer import Preparer
from vulcan.executor.attempts.runs import RunRequest
from vulcan.executor.attempts.step import discard_output
from vulcan.executor.backends.pool import Pool
from vulcan.executor.node.disk_cache import DiskCache
from vulcan.secrets.masking import Masker
from vulcan.server.settings import Settings
from vulcan_events.content import Blob
from vulcan_events.node import Needs
from vulcan_events.workload import Result


class Judges:
    """Judges programs on one node."""

    def __init__(self, settings: Settings, preparer: Preparer, pool: Pool) -> None:
        self._settings = settings
        self._preparer = preparer
        self._pool = pool
        self._uploads = DiskCache(settings.cache_path / "uploads", settings.upload_cache_mb << 20)

    async def judge(
        self, request: RunRequest, judging: PlannedJudging, launch: Launch | Result, masker: Masker | None
    ) -> cases.Judged:
        """Run a program against its cases, unless `launch` says how its build has failed."""
        if isinstance(launch, Result):
            return cases.none_ran(judging, launch)
        checker = await self._make_checker_ready(request, judging)
        if isinstance(checker, Result):
            return cases.none_ran(judging, Result(reason="setup", error=f"the checker is not usable: {checker.error}"))
        judge = cases.Judge(
            tenant=request.tenant,
            settings=self._settings,
            pool=self._pool,
            judging=judging,
            launch=launch,
            checker=ReadyChecker(checker, self._pool, masker) if checker else None,
            masker=masker,
            fetch_upload=partial(self._fetch_upload, request),
            on_progress=request.on_output,
            stop=request.stop,
        )
        return await judge.run()

    async def _make_checker_ready(self, judged: RunRequest, judging: PlannedJudging) -> Launch | Result | None:
        """Return a program's checker if it has one, or else how that failed to compile."""
        venue = judged.needs.checker
        if venue is None or judging.checker is None:
            return None
        request = RunRequest(
            tenant=judged.tenant,
            needs=Needs(venue.isolation, venue.runtime),
            program=judging.checker.program,
            limits=checker_limits(self._settings, cases.most_bytes_to_check(judging, judged.limits)),
            on_output=discard_output,
            stop=judged.stop,
        )
        spool = self._preparer.new_spool()
        setup = await self._preparer.machine_setup(request.needs, request.limits, request.stop)
        planned = await self._preparer.plan(request, setup, {}, spool)
        # An interpreter exits with 1 after a syntax error, which would pass for the rejection of every output.
        checked = await self._preparer.builds.check_syntax(planned)
        if checked.reason:
            return checked
        return await self._preparer.make_ready(request, setup, planned, spool, may_reuse=False)

    async def _fetch_upload(self, request: RunRequest, blob: Blob) -> Payload:
        """Return an upload's content. The node caches it, since a whole class's programs are likely to name it."""
        assert request.fetch_input
        key = hashlib.sha256(blob.name.encode()).hexdigest()
        content = await self._uploads.get(request.tenant, key)
        if content is None:
            content = await request.fetch_input(blob, self._preparer.new_spool())
            await self._uploads.put(request.tenant, key, content)
        return content
