"""The work that this node has taken.

An assignment lasts from before its claim until after its end is recorded. So the node counts its room as taken, and
names it in a roll call, for all the time in which the log may say that the work is here.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

from vulcan.executor.attempts.runner import Runner
from vulcan.executor.attempts.runs import Ran, RunRequest
from vulcan.machine.link import MachineLost
from vulcan.tasks import Tasks
from vulcan.telemetry import tracing
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Fact, Origin
from vulcan_events.log import Log
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.dispatch import Name, TakenAttempt
from vulcan_events.log.errors import BlobMissing, NotFound
from vulcan_events.log.writer import Writer
from vulcan_events.node import IDLE, Needs, Use, WorkKind
from vulcan_events.work import Work
from vulcan_events.workload import Result

W = TypeVar("W", bound=Work)
logger = logging.getLogger(__name__)


class Assignment(ABC):
    """One attempt at a workload, a service or a sandbox, which this node has taken."""

    def __init__(self, name: Name, attempt: int, needs: Needs) -> None:
        self.name = name
        self.attempt = attempt
        self.needs = needs
        # This becomes false just before the end is recorded, since the scheduler offers the room again at once.
        self.occupies_room = True
        # This is set as soon as the node is told to shut down, while its workloads may still finish.
        self.shutdown_reason = ""
        self._stop = asyncio.Event()
        # The reason why the node has given the work up, or "" while it has not.
        self._interruption = ""

    @property
    def key(self) -> TakenAttempt:
        """Return how the node names this assignment in a roll call."""
        return TakenAttempt(self.name, self.attempt)

    @abstractmethod
    async def run(self) -> None:
        """Do the work, and record how it ended."""

    @abstractmethod
    async def recheck(self) -> None:
        """Stop, if the log says that the work is no longer wanted here."""

    def interrupt(self, why: str, grace_s: float = 0) -> None:
        """Stop, and have the work recorded as lost. Only a service makes use of a grace period."""
        self._interruption = why
        self._stop.set()


class Assignments:
    """All of this node's assignments, with the tasks that run them."""

    def __init__(self) -> None:
        self._all: dict[TakenAttempt, Assignment] = {}
        self.tasks = Tasks()

    def __iter__(self) -> Iterator[Assignment]:
        return iter(list(self._all.values()))

    def take(self, assignment: Assignment) -> None:
        """Start an assignment, unless the node has it already. An offer may be repeated."""
        key = assignment.key
        if key in self._all:
            return
        self._all[key] = assignment
        task = self.tasks.spawn(assignment.run())
        task.add_done_callback(lambda _: self._all.pop(key))

    def load(self, tenant: str | None = None) -> dict[WorkKind, Use]:
        """Return what this node's work adds up to, or only one tenant's."""
        load: dict[WorkKind, Use] = {}
        for assignment in self._all.values():
            if assignment.occupies_room and tenant in (None, assignment.name.tenant):
                needs = assignment.needs
                load[needs.kind] = load.get(needs.kind, IDLE).plus(needs)
        return load


class Attempt(Assignment, Generic[W]):
    """An assignment that the scheduler has offered. It claims the work in the log, runs it, and reports."""

    def __init__(self, log: Log, runner: Runner, node_id: str, offered: Versioned[W]) -> None:
        work = offered.state
        super().__init__(Name.of(work), work.attempt + 1, work.needs)
        self._log = log
        self._runner = runner
        self._node_id = node_id
        self._writer: Writer[W] = Writer(log.work(work.kind), work.tenant, work.id, offered)
        self._origin = Origin(f"node:{node_id}")
        self._log_fields = {f"{work.kind}_id": work.id, "attempt": self.attempt}

    async def run(self) -> None:
        with tracing.span(f"run {self.needs.runtime}", "consumer", self._writer.state.trace) as span:
            span.attributes = {
                "vulcan.id": self.name.id,
                "vulcan.attempt": self.attempt,
                "vulcan.isolation": self.needs.isolation,
                "vulcan.node": self._node_id,
            }
            self._origin = Origin(self._origin.actor, span.context())
            try:
                work = await self._writer.insist(self._origin, self._claim)
                if not work.is_on(self.attempt):
                    return
                outcome = await self._run_claimed()
            except (Refused, NotFound) as error:
                logger.debug("attempt dropped", extra=self._log_fields | {"cause": str(error)})
                return
            span.attributes["vulcan.outcome"] = outcome
            span.failed = outcome != "completed"
            logger.info("attempt", extra=self._log_fields | {"outcome": outcome})

    async def recheck(self) -> None:
        work = await self._writer.look()
        if work.is_on(self.attempt):
            if work.stop_requested:
                self._stop_as_requested(work)
        elif work.attempt >= self.attempt:
            # The log has ended this attempt. With a lower number, the claim would merely not have landed yet.
            self._stop.set()

    @abstractmethod
    async def _run_claimed(self) -> str:
        """Run the claimed work, record its end, and return a word for how it ended, such as "completed"."""

    @abstractmethod
    async def _run_request(self) -> RunRequest:
        """Return what the runner is to run."""

    def _stop_as_requested(self, work: W) -> None:
        """End the program, because the log holds a request to stop it."""
        self._stop.set()

    def _claim(self, work: W) -> Fact:
        if self._stop.is_set() or work.attempt + 1 != self.attempt or work.needs != self.needs:
            raise Refused("another attempt came first, the work has changed, or this node has given it up")
        return work.claim(self._node_id)

    async def _run_program(self) -> Ran | MachineLost:
        """Run the program. Every failure is returned and none raised, so that the attempt's end is always recorded."""
        try:
            return await self._runner.run(await self._run_request())
        except MachineLost as error:
            logger.warning("machine lost", extra=self._log_fields | {"error": str(error)})
            return MachineLost(f"the {self.needs.isolation} machine was lost: {error}")
        except BlobMissing as error:
            return Ran(Result(reason="setup", error=f"cannot read the program or its input: {error}"))
        except Exception as error:
            logger.exception("attempt crashed", extra=self._log_fields)
            return Ran(Result(reason="setup", error=f"the executor failed: {error!r:.500}"))
