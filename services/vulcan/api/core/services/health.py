"""Whether services can be deployed and kept running, found by asking each part that they depend on."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime

from msgspec import Struct

from vulcan.api.core.context import Context
from vulcan_events.log import Log
from vulcan_events.log.dispatch import SCHEDULER, RollCall, Survey, Vacancy
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.views import Views

_COUNTED_STATUSES = ("running", "deployed", "restarting", "terminating", "stopped", "crashed")
# A scheduler that has just started needs a moment to lead.
_SCHEDULER_TRIES = 5
_SCHEDULER_TIMEOUT_S = 0.5
_SCHEDULER_PAUSE_S = 0.1


class Findings(Struct, frozen=True):
    """What each part answered. A field is None if its part is down."""

    # This is from the log.
    event_count: int | None
    # This is from the views, and covers every tenant.
    services_by_status: dict[str, int] | None
    # This is from the executors, and needs both one of them and the scheduler to answer.
    vacancies: list[Vacancy] | None


async def examine(context: Context) -> Findings:
    """Ask the log, the views, the scheduler and the executors, all at once."""
    event_count, services_by_status, vacancies = await asyncio.gather(
        _count_events(context.log), _count_services(context.views), _survey(context.log)
    )
    return Findings(event_count, services_by_status, vacancies)


async def _count_events(log: Log) -> int | None:
    try:
        return await log.events.head()
    except LogUnavailable:
        return None


async def _count_services(views: Views) -> dict[str, int] | None:
    try:
        # Without the log the views cannot catch up, but they are not down.
        with suppress(LogUnavailable):
            await views.current()
        return {status: await views.services.count(status) for status in _COUNTED_STATUSES}
    except ViewsUnavailable:
        return None


async def _survey(log: Log) -> list[Vacancy] | None:
    now = datetime.now(UTC)
    executors = [node for node in log.nodes.executors.values() if node.backends and node.takes_work(now)]
    answers = await asyncio.gather(*(log.dispatch.ask(node.id, Survey(), Vacancy) for node in executors))
    vacancies = [answer for answer in answers if answer]
    if vacancies and await _scheduler_answers(log):
        return vacancies
    return None


async def _scheduler_answers(log: Log) -> bool:
    for _ in range(_SCHEDULER_TRIES):
        if await log.dispatch.ask(SCHEDULER, RollCall(), bool, timeout_s=_SCHEDULER_TIMEOUT_S):
            return True
        await asyncio.sleep(_SCHEDULER_PAUSE_S)
    return False
