"""What this node holds: for each piece of work, from before its claim until after its end is recorded."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

from vulcan.executor.attempts.runner import Job, Ran, Runner
from vulcan.machine.link import MachineLost
from vulcan.tasks import Tasks
from vulcan.telemetry import tracing
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Held, Name
from vulcan_events.log.errors import BlobMissing
from vulcan_events.log.events import NotFound, Versioned
from vulcan_events.log.writer import Writer
from vulcan_events.node import IDLE, Needs, Use, WorkKind
from vulcan_events.work import Work
from vulcan_events.workload import Result

W = TypeVar("W", bound=Work)
logger = logging.getLogger(__name__)


class Assignment(ABC):
    held: Held
    needs: Needs
    occupies_room = True

    @abstractmethod
    async def run(self) -> None: ...

    @abstractmethod
    async def recheck(self) -> None:
        """Stop, if the log says that this is no longer wanted here."""

    @abstractmethod
    def interrupt(self, why: str, grace_s: float = 0) -> None:
        """Stop, and record the loss."""


class Assignments:
    def __init__(self) -> None:
        self._all: dict[Held, Assignment] = {}
        self.tasks = Tasks()

    def __iter__(self) -> Iterator[Assignment]:
        return iter(list(self._all.values()))

    def get(self, held: Held) -> Assignment | None:
        return self._all.get(held)

    def take(self, assignment: Assignment) -> None:
        if self._all.setdefault(assignment.held, assignment) is assignment:
            self.tasks.spawn(assignment.run()).add_done_callback(lambda _: self._all.pop(assignment.held))

    def load(self, tenant: str | None = None) -> dict[WorkKind, Use]:
        """Return what this node's work adds up to, or only one tenant's."""
        load: dict[WorkKind, Use] = {}
        for each in self._all.values():
            if each.occupies_room and tenant in (None, each.held.name.tenant):
                load[each.needs.kind] = load.get(each.needs.kind, IDLE).plus(each.needs)
        return load


class Attempt(Assignment, Generic[W]):
    """Of work that the scheduler has offered: claim, run, report."""

    def __init__(self, log: Log, runner: Runner, node_id: str, offered: Versioned[W]) -> None:
        work = offered.state
        self.held = Held(Name.of(work), work.attempt + 1)
        self.needs = work.needs
        self._log = log
        self._runner = runner
        self._node_id = node_id
        self._writer: Writer[W] = Writer(log.work(work.kind), work.tenant, work.id, offered)
        self._origin = Origin(f"node:{node_id}")
        self._stop = asyncio.Event()
        self._interruption = ""
        self._logged = {f"{work.kind}_id": work.id, "attempt": self.held.attempt}

    async def run(self) -> None:
        with tracing.span(f"run {self.needs.runtime}", "consumer", self._writer.state.trace) as span:
            span.attributes = {"vulcan.id": self.held.name.id, "vulcan.attempt": self.held.attempt}
            span.attributes |= {"vulcan.isolation": self.needs.isolation, "vulcan.node": self._node_id}
            self._origin = Origin(self._origin.actor, span.context())
            try:
                if (await self._writer.insist(self._origin, self._claim)).is_on(self.held.attempt):
                    outcome = span.attributes["vulcan.outcome"] = await self._run_claimed()
                    span.failed = outcome != "completed"
                    logger.info("attempt", extra=self._logged | {"outcome": outcome})
            except (Refused, NotFound) as error:
                logger.debug("attempt dropped", extra=self._logged | {"cause": str(error)})

    async def recheck(self) -> None:
        work = await self._writer.look()
        if work.is_on(self.held.attempt) and work.stop_requested:
            self._wind_up(work)
        elif work.attempt >= self.held.attempt and not work.is_on(self.held.attempt):
            self._stop.set()

    def interrupt(self, why: str, grace_s: float = 0) -> None:
        self._interruption = why
        self._stop.set()

    @abstractmethod
    async def _job(self) -> Job: ...

    @abstractmethod
    async def _run_claimed(self) -> str:
        """Returns a word for how it ended."""

    def _wind_up(self, work: W) -> None:
        self._stop.set()

    def _claim(self, work: W) -> Fact:
        if self._stop.is_set() or work.attempt + 1 != self.held.attempt or work.needs != self.needs:
            raise Refused("another attempt came first, the work has changed, or this node has given it up")
        return work.claim(self._node_id)

    async def _run_program(self) -> Ran | MachineLost:
        try:
            return await self._runner.run(await self._job())
        except MachineLost as error:
            logger.warning("machine lost", extra=self._logged | {"error": str(error)})
            return MachineLost(f"the {self.needs.isolation} machine was lost: {error}")
        except BlobMissing as error:
            return Ran(Result(reason="setup", error=f"cannot read the program: {error}"))
        except Exception as error:
            logger.exception("attempt crashed", extra=self._logged)
            return Ran(Result(reason="setup", error=f"the executor failed: {error!r:.500}"))
