"""What the scheduler, the API and the nodes say to each other.

None of it is stored and any of it may be lost or repeated: only an append to the log decides anything.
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
# No node has a hyphen in its id.
SCHEDULER = "the-scheduler"
# The scheduler answers Explain under this name, so that one of an earlier release is not asked what it cannot read.
EXPLAINER = "the-explainer"
_ANSWER_TIMEOUT_S = 1.0

T = TypeVar("T")
logger = logging.getLogger(__name__)


class Name(NamedTuple):
    kind: WorkKind
    tenant: str
    id: str

    @classmethod
    def of(cls, work: Work) -> "Name":
        return cls(work.kind, work.tenant, work.id)


class Held(NamedTuple):
    name: Name
    attempt: int


class _Message(Struct, frozen=True, tag=True):
    pass


class Offer(_Message, frozen=True):
    """Work for a node to claim, with the state to claim it from."""

    work: Workload | Service
    sequence: int
    # Saves the node a read. Left out of a long queue, which would otherwise hold every program.
    submitted: Submitted | None


class Recheck(_Message, frozen=True):
    """The node should look whether its attempt is still wanted."""

    name: Name


class RollCall(_Message, frozen=True):
    """Answered by the list of what a node holds."""


class Announce(_Message, frozen=True):
    """Asks a node to announce itself now if what it offers has changed."""


class Drain(_Message, frozen=True):
    """Tells a node to take no more work."""


class Survey(_Message, frozen=True):
    """Answered by a Vacancy."""

    tenant: str = ""


class Vacancy(Struct, frozen=True):
    load: dict[WorkKind, Use]
    warm: tuple[Vm, ...]
    sandbox_mem_mb_per_cpu: int
    # Of all its Elixir services.
    atom_count: int
    # The part of `load` that belongs to the tenant in the question.
    of_tenant: dict[WorkKind, Use] = {}


class Check(_Message, frozen=True):
    """Asks a node to compile a release. Answered by a Result, or by null where it is too busy."""

    tenant: str
    release: Release


class Inspect(_Message, frozen=True):
    """Answered by the Vitals of those of the services that run on the node, by id."""

    tenant: str
    ids: tuple[str, ...]


class Vitals(Struct, frozen=True):
    memory_bytes: int
    # Only the BEAM has these.
    message_queue_len: int | None = None
    reductions: int | None = None
    atom_count: int | None = None


class Reserve(_Message, frozen=True):
    """Asks the scheduler to count a sandbox that is about to be recorded. Answered by a quota in its way, or ""."""

    sandbox: Sandbox
    # What the scheduler must have read first.
    sequence: int


class Explain(_Message, frozen=True):
    """Asks the scheduler what this work waits for. Answered in words, by id, for the work that it knows to wait."""

    names: tuple[Name, ...]


Message = Offer | Recheck | RollCall | Announce | Drain | Survey | Check | Inspect | Reserve | Explain
_decoder = msgspec.json.Decoder(Message)


class Dispatch:
    def __init__(self, client: Client) -> None:
        self._client = client

    async def send(self, to: str, message: Message) -> None:
        with suppress(LogUnavailable), translating_errors():
            if self._client.is_connected:
                await self._client.publish(subject(PREFIX, to), msgspec.json.encode(message))

    async def ask(self, to: str, question: Message, shape: type[T], timeout_s: float = _ANSWER_TIMEOUT_S) -> T | None:
        """None where there is no answer."""
        with suppress(LogUnavailable, ValueError), translating_errors():
            if self._client.is_connected:
                answer = await self._client.ask(subject(PREFIX, to), msgspec.json.encode(question), timeout_s)
                return msgspec.json.decode(answer, type=shape)
        return None

    @asynccontextmanager
    async def listening(self, name: str, receive: Callable[[Message], Awaitable[object] | None]) -> AsyncIterator[None]:
        """`receive` gets each message in order. What it returns for a question is awaited apart, and is the answer."""
        answering: set[asyncio.Task[None]] = set()

        async def answer(message: Arrival, outcome: Awaitable[object]) -> None:
            try:
                payload = msgspec.json.encode(await outcome)
                with suppress(LogUnavailable), translating_errors():
                    await self._client.publish(message.reply.decode(), payload)
            except Exception:
                logger.exception("cannot answer a question")

        def received(message: Arrival) -> None:
            try:
                outcome = receive(_decoder.decode(message.data))
            except Exception:
                # It would end the connection's reading.
                logger.exception("cannot take a message")
                return
            if outcome:
                answering.add(task := asyncio.create_task(answer(message, outcome)))
                task.add_done_callback(answering.discard)

        try:
            async with self._client.receiving(subject(PREFIX, name), received):
                yield
        finally:
            for task in answering:
                task.cancel()
