"""One JetStream stream: conditional appends, and reads that its leader answers.

This speaks JetStream's request API directly. The private structs below are the parts of its JSON answers that we read.
"""

import math
import re
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any, TypeVar

import msgspec
from msgspec import Struct
from ulid import ULID

from vulcan_events.envelope import ID_PATTERN, TOKEN_PATTERN
from vulcan_events.log.connection import Client
from vulcan_events.log.errors import Conflict, LogUnavailable, translating_errors

REQUEST_TIMEOUT_S = 3.0
# JetStream counts time in nanoseconds.
NANOSECONDS_PER_S = 10**9
_IDENTITY_KEY = "vulcan_id"
# The server counts headers towards its payload limit, and closes the connection past it.
_HEADER_ALLOWANCE_BYTES = 4096

# These are JetStream's error codes.
_WRONG_LAST_SEQUENCE = (10071, 10164)
_NO_MESSAGE = 10037
_NO_STREAM = 10059
_NAME_IN_USE = 10058

_TOKEN = re.compile(TOKEN_PATTERN)
_ID = re.compile(ID_PATTERN)

T = TypeVar("T")


class Message(Struct, frozen=True):
    """A stored message. `seq` is its sequence in the stream."""

    subject: str
    seq: int
    data: bytes = b""


class StreamInfo(Struct, frozen=True):
    """The state of a stream, as its leader reports it."""

    # This is made when the stream is created, so it tells a stream from a later one with the same name.
    identity: str
    last_sequence: int
    first_sequence: int = 0
    messages: int = 0
    # How long ago the leader last heard from a majority of the replicas. It is None unless the stream is replicated.
    majority_silent_s: float | None = None

    @property
    def gaps(self) -> int:
        """The number of sequences up to the last one that have no message."""
        return self.last_sequence - self.messages


class _Failure(Struct):
    err_code: int = 0
    description: str = ""


class _Config(Struct):
    metadata: dict[str, str] = {}


class _State(Struct):
    messages: int = 0
    first_seq: int = 0
    last_seq: int = 0
    deleted: list[int] = []


class _Follower(Struct):
    current: bool = False
    # The nanoseconds since the leader heard from this follower, or 0 if it never has.
    active: int = 0

    @property
    def silent_s(self) -> float:
        if not (self.active or self.current):
            return math.inf
        return self.active / NANOSECONDS_PER_S


class _Cluster(Struct):
    leader: str = ""
    replicas: list[_Follower] = []

    def majority_silent_s(self) -> float | None:
        """Return how long ago the leader last heard from a majority, itself included, or None if it is alone."""
        followers_needed = (len(self.replicas) + 1) // 2
        if not followers_needed:
            return None
        silences_s = sorted(follower.silent_s for follower in self.replicas)
        return silences_s[followers_needed - 1]


class _Reply(Struct):
    error: _Failure | None = None
    seq: int = 0
    message: Message | None = None
    config: _Config = msgspec.field(default_factory=_Config)
    cluster: _Cluster | None = None
    state: _State = msgspec.field(default_factory=_State)


_decoder = msgspec.json.Decoder(_Reply)


def is_token(text: str) -> bool:
    """Return whether the text is a valid `envelope.Token`, as a tenant's name must be."""
    return _TOKEN.match(text) is not None


def is_id(text: str) -> bool:
    """Return whether the text is a valid `envelope.Id`, as an aggregate's id must be."""
    return _ID.match(text) is not None


def subject(prefix: str, *tokens: str) -> str:
    """Join a trusted prefix and untrusted tokens into a subject, or raise ValueError if a token is not safe.

    nats-py would let `.`, `*`, `>` and spaces through, and those would address other subjects.
    """
    for token in tokens:
        if not is_id(token):
            raise ValueError(f"{token!r} cannot be part of a subject")
    return ".".join((prefix, *tokens))


def check_answer(answer: bytes, allow: tuple[int, ...] = ()) -> _Reply:
    """Decode an answer from JetStream, and raise LogUnavailable if it is an error whose code is not in `allow`."""
    reply = _decoder.decode(answer)
    if reply.error and reply.error.err_code not in allow:
        raise LogUnavailable(f"the event log refused a request: {reply.error.description}")
    return reply


class Stream:
    """A stream of a given name, which need not exist yet."""

    def __init__(self, client: Client, name: str) -> None:
        self.client = client
        self.name = name
        # `ensure` sets this to the identity of the stream that it found or made.
        self.identity = ""

    # Messages

    async def append(
        self, to: str, payload: bytes, *, after: int | None = None, headers: dict[str, str] | None = None
    ) -> int:
        """Store a message durably on the subject `to`, and return its sequence.

        With `after`, raise Conflict unless that is the sequence of the subject's last message, or 0 if it has none.
        """
        if len(payload) + _HEADER_ALLOWANCE_BYTES > self.client.max_payload:
            raise LogUnavailable(f"a message of {len(payload)} bytes exceeds the NATS server's max_payload")
        if after is not None:
            headers = {**(headers or {}), "Nats-Expected-Last-Subject-Sequence": str(after)}
        reply = check_answer(await self._request(to, payload, headers), allow=_WRONG_LAST_SEQUENCE)
        if reply.error:
            raise Conflict(reply.error.description)
        return reply.seq

    async def update(
        self, to: str, decide: Callable[[Message | None], T | None], *, max_conflicts: int, if_contended: str
    ) -> T | None:
        """Append, as JSON, the value that `decide` makes of a subject's last message, and return that value.

        `decide` is called again whenever another writer came first, and returns None to append nothing. After
        `max_conflicts` tries, raise LogUnavailable with the message `if_contended`.
        """
        for _ in range(max_conflicts):
            last = await self.last(to)
            value = decide(last)
            if value is None:
                return None
            with suppress(Conflict):
                await self.append(to, msgspec.json.encode(value), after=last.seq if last else 0)
                return value
        raise LogUnavailable(if_contended)

    async def last(self, matching: str) -> Message | None:
        """Return the latest message whose subject matches, or None if there is none."""
        return await self._get({"last_by_subj": matching})

    async def read(self, matching: str, after: int = 0) -> AsyncIterator[Message]:
        """Yield the stored messages after a sequence whose subjects match.

        Each takes one request. So no consumer is made, and no stale follower answers.
        """
        while message := await self._get({"seq": after + 1, "next_by_subj": matching}):
            after = message.seq
            yield message

    # The stream as a whole

    async def exists(self) -> bool:
        reply = await self.call("STREAM.INFO", allow=(_NO_STREAM,))
        return reply.error is None

    async def ensure(self, subjects: str, **options: object) -> None:
        """Create the stream unless it exists. An existing one keeps its settings, which `configure` can change."""
        if not await self.exists():
            config = {
                "name": self.name,
                "subjects": [subjects],
                "storage": "file",
                "discard": "new",
                "metadata": {_IDENTITY_KEY: str(ULID())},
                **options,
            }
            # Another process may be creating it at the same moment.
            await self.call("STREAM.CREATE", config, allow=(_NAME_IN_USE,))
        self.identity = (await self.info()).identity

    async def configure(self, **wanted: object) -> None:
        """Change those of the stream's settings that differ from the wanted ones."""
        if not wanted:
            return
        config = (await self.describe("STREAM.INFO"))["config"]
        if any(config.get(name) != value for name, value in wanted.items()):
            await self.call("STREAM.UPDATE", config | wanted)

    async def info(self) -> StreamInfo:
        """Return the stream's state, or raise LogUnavailable if it has no leader."""
        reply = await self.call("STREAM.INFO")
        # While there is no leader any replica answers, however far behind it is.
        if reply.cluster and not reply.cluster.leader:
            raise LogUnavailable(f"the event log is unavailable: {self.name} has no leader")
        return StreamInfo(
            identity=reply.config.metadata.get(_IDENTITY_KEY, ""),
            last_sequence=reply.state.last_seq,
            first_sequence=reply.state.first_seq,
            messages=reply.state.messages,
            majority_silent_s=reply.cluster.majority_silent_s() if reply.cluster else None,
        )

    async def gaps(self) -> list[int]:
        """Return the sequences up to the last one that have no message."""
        state = (await self.call("STREAM.INFO", {"deleted_details": True})).state
        return [*range(1, state.first_seq), *state.deleted]

    # JetStream's API

    async def call(self, verb: str, body: dict[str, Any] | None = None, allow: tuple[int, ...] = ()) -> _Reply:
        """Make a request such as STREAM.PURGE on this stream. An error raises LogUnavailable unless it is allowed."""
        return check_answer(await self._request_api(verb, body), allow)

    async def describe(self, verb: str, body: dict[str, Any] | None = None) -> dict[str, Any]:
        """Make a request as `call` does, and return the whole of the answer."""
        answer = await self._request_api(verb, body)
        check_answer(answer)
        return msgspec.json.decode(answer, type=dict[str, Any])

    async def _get(self, query: dict[str, Any]) -> Message | None:
        return (await self.call("STREAM.MSG.GET", query, allow=(_NO_MESSAGE,))).message

    async def _request_api(self, verb: str, body: dict[str, Any] | None) -> bytes:
        payload = msgspec.json.encode(body) if body else b""
        return await self._request(f"$JS.API.{verb}.{self.name}", payload)

    async def _request(self, to: str, payload: bytes, headers: dict[str, str] | None = None) -> bytes:
        # nats-py would buffer the request, and send it long after its caller was told that it failed.
        if not self.client.is_connected:
            raise LogUnavailable("the event log is unavailable: not connected to NATS")
        with translating_errors():
            return await self.client.ask(to, payload, REQUEST_TIMEOUT_S, headers)
