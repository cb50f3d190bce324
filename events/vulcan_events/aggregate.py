"""What every kind of aggregate has in common: a state that its facts add up to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from vulcan_events import passed_over
from vulcan_events.envelope import Event, Fact
from vulcan_events.passed_over import Report

State = TypeVar("State")


class Refused(Exception):
    """The aggregate's state does not allow this."""


@dataclass(frozen=True)
class Kind(Generic[State]):
    name: str
    # The state after a fact. It raises Refused where the fact cannot follow, and is the only judge of
    # that, so that commands, views and audits cannot disagree.
    evolve: Callable[[State | None, Event, Fact], State]
    # Whether `evolve` changes the state that it is given.
    in_place: bool = False

    def apply(self, state: State | None, event: Event, report: Report = passed_over.report) -> State | None:
        """Evolve the state as a reader of the log does: an unusable event is reported, and changes nothing."""
        fact = event.fact()
        if fact is None:
            report(event, passed_over.why_no_fact(event))
            return state
        try:
            return self.evolve(state, event, fact)
        except Refused:
            report(event, "illegal")
            return state
