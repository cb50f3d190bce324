"""The explanation, for people, of what a workload or a service is waiting for."""

from collections.abc import Iterable
from datetime import UTC, datetime

from vulcan_events.log.dispatch import EXPLAINER, Dispatch, Explain, Name
from vulcan_events.work import Work
from vulcan_events.workload import Workload

_THE_SCHEDULER = "the scheduler"
# The answer is only an aid, so a read does not wait long for it.
_PATIENCE_S = 0.25


def evident_reason(work: Work) -> str | None:
    """Return what the work's own state says that it waits for, or None if it is not waiting."""
    if work.finished or work.claimed:
        return None
    if isinstance(work, Workload) and work.held:
        return "a request to start it"
    if work.not_before and work.not_before > datetime.now(UTC):
        return f"its time, {work.not_before.isoformat()}"
    if isinstance(work, Workload) and work.is_remote:
        return "a remote worker"
    return _THE_SCHEDULER


async def reasons(dispatch: Dispatch, works: Iterable[Work]) -> dict[str, str | None]:
    """Return what each of one tenant's workloads or services waits for, by id. Only the scheduler knows about room."""
    works = list(works)
    found = {work.id: evident_reason(work) for work in works}
    unexplained = tuple(Name.of(work) for work in works if found[work.id] == _THE_SCHEDULER)
    if unexplained:
        explained = await dispatch.ask(EXPLAINER, Explain(unexplained), dict[str, str], _PATIENCE_S)
        found.update(explained or {})
    return found
