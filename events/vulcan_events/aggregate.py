"""What every kind of aggregate has in common: a state that its facts add up to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from vulcan_events import passed_over
from vulcan_events.envelope import Event, Fact
from vulcan_events.passed_over import Report

State = TypeVar("State")


class Refused(Exception):
    """The aggregate's state does not allow this command or fact."""


@dataclass(frozen=True)
class Kind(Generic[State]):
    """A kind of aggregate: its name in events and subjects, and the rule by which facts change its state."""

    name: str
    # This returns the state after a fact, or raises Refused if the fact cannot follow. It is the only judge of that,
    # so that commands, views and audits cannot disagree. The state is None before the aggregate's first event.
    evolve: Callable[[State | None, Event, Fact], State]
    # Whether `evolve` changes the state that it is given, and does not make a new one.
    in_place: bool = False

    def apply(self, state: State | None, event: Event, report: Report = passed_over.report) -> State | None:
        """Return the state after a stored event. An event that cannot be used is reported, and changes nothing."""
        fact = event.fact()
        if fact is None:
            report(event, passed_over.why_no_fact(event))
            return state
        try:
            return self.evolve(state, event, fact)
        except Refused:
            report(event, "illegal")
            return state
