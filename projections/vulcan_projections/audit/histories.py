"""The audit's own fold of the log. Unlike the projector's, it raises at an event that it cannot use."""

from collections import defaultdict

from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Event, Fact
from vulcan_events.kinds import KINDS
from vulcan_events.workload import Workload

# A key is a tenant and an id.
Key = tuple[str, str]


def name_of(kind: str, tenant: str, aggregate: object) -> str:
    """Return the words by which a finding names an aggregate."""
    return f"{kind} {aggregate} of {tenant}"


class Histories:
    """The state of everything at the audit's place in the log. To bound its memory, it forgets finished workloads."""

    def __init__(self) -> None:
        self.unfinished_workloads: dict[Key, Workload] = {}
        # These are the states of all other aggregates, by kind.
        self.others: defaultdict[str, dict[Key, object]] = defaultdict(dict)
        self.workloads = 0
        self.unknown_events = 0
        # These are the finished workloads that have a duration, and the sum of those durations.
        self.timed = 0
        self.duration_ms = 0

    def evolve(self, event: Event, recalled: Workload | None = None) -> Workload | None:
        """Fold the event in, or raise Refused. If it is a workload's, return the state that it leads to.

        `recalled` is the workload's state before an event that may follow its end, by when it has been forgotten here.
        """
        fact = event.fact()
        if fact is None and event.is_known():
            raise Refused(f"the data of {event.type} is malformed")
        if fact is None or event.kind not in KINDS:
            self.unknown_events += 1
            return None
        key = (event.tenant, event.aggregate)
        if event.kind == model.KIND.name:
            return self._evolve_workload(key, event, fact, recalled)
        states = self.others[event.kind]
        states[key] = KINDS[event.kind].evolve(states.get(key), event, fact)
        return None

    def _evolve_workload(self, key: Key, event: Event, fact: Fact, recalled: Workload | None) -> Workload:
        before = self.unfinished_workloads.get(key, recalled)
        is_submission = isinstance(fact, model.Submitted)
        if before is None and not is_submission:
            raise Refused(f"{event.type} comes before the workload's start or after its end")
        state = model.evolve(before, event, fact)
        if is_submission:
            self.workloads += 1
        if not state.finished:
            self.unfinished_workloads[key] = state
            return state
        self.unfinished_workloads.pop(key, None)
        if before and before.result.duration_ms is not None:
            self.timed -= 1
            self.duration_ms -= before.result.duration_ms
        if state.result.duration_ms is not None:
            self.timed += 1
            self.duration_ms += state.result.duration_ms
        return state
