"""What the scheduler, the API and the nodes say to each other.

These are plain NATS messages to `vulcan.dispatch.<recipient>`. None is stored, and any may be lost or repeated: only
an append to the log decides anything. A message's class name is its tag in the JSON, so it must not change.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from vulcan_events.log.connection import Arrival, Client
from vulcan_events.log.errors import LogUnavailable, translating_errors
from vulcan_events.log.stream import subject
from vulcan_events.node import Use, Vm, WorkKind
from vulcan_events.sandbox import Sandbox
from vulcan_events.service import Release, Service
from vulcan_events.work import Work
from vulcan_events.workload import Submitted, Workload

PREFIX = "vulcan.dispatch"
# A node listens under its id. No node has a hyphen in its id, so none can have one of these names.
SCHEDULER = "the-scheduler"
# The scheduler answers Explain under this name, so that one of an earlier release is not asked what it cannot read.
EXPLAINER = "the-explainer"
_ANSWER_TIMEOUT_S = 1.0

T = TypeVar("T")
logger = logging.getLogger(__name__)


class Name(NamedTuple):
    """The full name of a workload, a sandbox or a service."""

    kind: WorkKind
    tenant: str
    id: str

    @classmethod
    def of(cls, work: Work) -> "Name":
        return cls(work.kind, work.tenant, work.id)


class TakenAttempt(NamedTuple):
    """An attempt that a node has taken, as it lists it in answer to a RollCall."""

    name: Name
    attempt: int


class _Message(Struct, frozen=True, tag=True):
    pass


class Offer(_Message, frozen=True):
    """Work for a node to claim, with the state to claim it from."""

    work: Workload | Service
    sequence: int
    # This saves the node a read. It is left out when the queue is long, or the scheduler would hold every program.
    submitted: Submitted | None


class Recheck(_Message, frozen=True):
    """A hint to a node that it should read the log to see whether its attempt is still wanted."""

    name: Name


class InputArrived(_Message, frozen=True):
    """A hint to a node that the log has more live input for a workload that it runs."""

    name: Name


class RollCall(_Message, frozen=True):
    """A question to a node about the attempts that it has taken. The answer is a list of TakenAttempt."""


class Announce(_Message, frozen=True):
    """A request that a node store a heartbeat now, if what it offers has changed."""


class Drain(_Message, frozen=True):
    """A request that a node take no more work."""


class Survey(_Message, frozen=True):
    """A question to a node about its room for a tenant's sandboxes and services. The answer is a Vacancy."""

    tenant: str = ""


class Vacancy(Struct, frozen=True):
    """What a node is running, and the warm machines that it has for sandboxes."""

    load: dict[WorkKind, Use]
    warm: tuple[Vm, ...]
    sandbox_mem_mb_per_cpu: int
    # The atoms of all its Elixir services together.
    atom_count: int
    # The part of `load` that belongs to the tenant in the question.
    of_tenant: dict[WorkKind, Use] = {}


class Check(_Message, frozen=True):
    """A request that a node compile a release. The answer is a Result, or null if the node is too busy."""

    tenant: str
    release: Release


class Inspect(_Message, frozen=True):
    """A question to a node about some services. The answer has the Vitals of those that it runs, by id."""

    tenant: str
    ids: tuple[str, ...]


class Vitals(Struct, frozen=True):
    """What a running service is using at the moment."""

    memory_bytes: int
    # Only an Elixir service has these, which its virtual machine reports.
    message_queue_len: int | None = None
    reductions: int | None = None
    atom_count: int | None = None


class Reserve(_Message, frozen=True):
    """A request that the scheduler count a sandbox which is about to be recorded against its tenant's quota.

    The answer is the limit that forbids the sandbox, in words, or "" if room has been reserved.
    """

    sandbox: Sandbox
    # The scheduler answers only once it has read the log up to here.
    sequence: int


class Explain(_Message, frozen=True):
    """A question to the scheduler about what some work waits for. The answer has words, by id, for all that waits."""

    names: tuple[Name, ...]


Message = Offer | Recheck | InputArrived | RollCall | Announce | Drain | Survey | Check | Inspect | Reserve | Explain
_decoder = msgspec.json.Decoder(Message)


class Dispatch:
    """The means to send and to receive these messages."""

    def __init__(self, client: Client) -> None:
        self._client = client

    async def send(self, to: str, message: Message) -> None:
        """Send a message that needs no answer. While NATS is away, the message is dropped."""
        if not self._client.is_connected:
            return
        with suppress(LogUnavailable), translating_errors():
            await self._client.publish(subject(PREFIX, to), msgspec.json.encode(message))

    async def ask(self, to: str, question: Message, shape: type[T], timeout_s: float = _ANSWER_TIMEOUT_S) -> T | None:
        """Return the answer to a question as the type `shape`, or None if no such answer comes in time."""
        if not self._client.is_connected:
            return None
        with suppress(LogUnavailable, ValueError), translating_errors():
            answer = await self._client.ask(subject(PREFIX, to), msgspec.json.encode(question), timeout_s)
            return msgspec.json.decode(answer, type=shape)
        return None

    @asynccontextmanager
    async def listening(self, name: str, receive: Callable[[Message], Awaitable[object] | None]) -> AsyncIterator[None]:
        """Call `receive` with each message that is sent to `name`, in order, until the block ends.

        To answer a question, `receive` returns an awaitable. That is awaited in a task of its own, and its result is
        sent as the answer.
        """
        answering: set[asyncio.Task[None]] = set()

        def received(arrival: Arrival) -> None:
            try:
                outcome = receive(_decoder.decode(arrival.data))
            except Exception:
                # An exception here would end the task that reads the connection.
                logger.exception("cannot take a message")
                return
            if outcome:
                task = asyncio.create_task(self._answer(arrival, outcome))
                answering.add(task)
                task.add_done_callback(answering.discard)

        try:
            async with self._client.receiving(subject(PREFIX, name), received):
                yield
        finally:
            for task in answering:
                task.cancel()

    async def _answer(self, question: Arrival, outcome: Awaitable[object]) -> None:
        try:
            payload = msgspec.json.encode(await outcome)
            with suppress(LogUnavailable), translating_errors():
                await self._client.publish(question.reply.decode(), payload)
        except Exception:
            logger.exception("cannot answer a question")
