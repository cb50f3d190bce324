"""One JetStream stream: conditional appends, and reads that its leader answers."""

import math
import re
from collections.abc import AsyncIterator
from typing import Any

import msgspec
from msgspec import Struct
from ulid import ULID

from vulcan_events.envelope import ID_PATTERN, TOKEN_PATTERN
from vulcan_events.log.connection import Client
from vulcan_events.log.errors import Conflict, LogUnavailable, translating_errors

REQUEST_TIMEOUT_S = 3.0
_IDENTITY_KEY = "vulcan_id"
# The server counts headers towards its payload limit and closes the connection past it.
_HEADER_ALLOWANCE_BYTES = 4096
_WRONG_LAST_SEQUENCE = (10071, 10164)
_NO_MESSAGE = 10037
_NO_STREAM = 10059
_NAME_IN_USE = 10058
_token, _id = re.compile(TOKEN_PATTERN), re.compile(ID_PATTERN)


class Message(Struct, frozen=True):
    subject: str
    seq: int
    data: bytes = b""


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
    # Nanoseconds since the leader heard from it, or 0 if it never has.
    active: int = 0

    @property
    def silent_s(self) -> float:
        return self.active / 1e9 if self.active or self.current else math.inf


class _Cluster(Struct):
    leader: str = ""
    replicas: list[_Follower] = []

    def majority_silent_s(self) -> float | None:
        """Return how long ago the leader last heard from a majority, itself included, or None if it is alone."""
        followers_needed = (len(self.replicas) + 1) // 2
        if not followers_needed:
            return None
        return sorted(each.silent_s for each in self.replicas)[followers_needed - 1]


class _Reply(Struct):
    error: _Failure | None = None
    seq: int = 0
    message: Message | None = None
    config: _Config = msgspec.field(default_factory=_Config)
    cluster: _Cluster | None = None
    state: _State = msgspec.field(default_factory=_State)


class StreamInfo(Struct, frozen=True):
    # Made when the stream is created, so a stream of the same name that was made again differs.
    identity: str
    last_sequence: int
    first_sequence: int = 0
    messages: int = 0
    # Only a replicated stream has this.
    majority_silent_s: float | None = None

    @property
    def gaps(self) -> int:
        """How many sequences up to the last one have no message."""
        return self.last_sequence - self.messages


_decoder = msgspec.json.Decoder(_Reply)


def is_token(text: str) -> bool:
    return _token.match(text) is not None


def is_id(text: str) -> bool:
    return _id.match(text) is not None


def subject(prefix: str, *tokens: str) -> str:
    """nats-py lets `.`, `*`, `>` and spaces through, which would address other subjects."""
    for token in tokens:
        if not is_id(token):
            raise ValueError(f"{token!r} cannot be part of a subject")
    return ".".join((prefix, *tokens))


class Stream:
    def __init__(self, client: Client, name: str) -> None:
        self.client = client
        self.name = name
        self.identity = ""

    async def ensure(self, subjects: str, **options: object) -> None:
        """Create the stream unless it exists. An existing one keeps its settings, but see `configure`."""
        if not await self.exists():
            config = {"name": self.name, "subjects": [subjects], "storage": "file", "discard": "new"}
            metadata = {"metadata": {_IDENTITY_KEY: str(ULID())}}
            await self.call("STREAM.CREATE", config | metadata | options, allow=(_NAME_IN_USE,))
        self.identity = (await self.info()).identity

    async def info(self) -> StreamInfo:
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

    async def configure(self, **wanted: object) -> None:
        """Change those settings that differ."""
        config = (await self.describe("STREAM.INFO"))["config"] if wanted else {}
        if any(config.get(name) != value for name, value in wanted.items()):
            await self.call("STREAM.UPDATE", config | wanted)

    async def describe(self, verb: str, body: dict[str, Any] | None = None) -> dict[str, Any]:
        """`call`, for a caller that needs the whole answer."""
        answer = await self._exchange(f"$JS.API.{verb}.{self.name}", msgspec.json.encode(body) if body else b"", None)
        check_answer(answer)
        return msgspec.json.decode(answer, type=dict[str, Any])

    async def append(
        self, to: str, payload: bytes, *, after: int | None = None, headers: dict[str, str] | None = None
    ) -> int:
        """Store a message durably. With `after`, only if that is the sequence of the subject's last one."""
        if len(payload) + _HEADER_ALLOWANCE_BYTES > self.client.max_payload:
            raise LogUnavailable(f"a message of {len(payload)} bytes exceeds the NATS server's max_payload")
        if after is not None:
            headers = {**(headers or {}), "Nats-Expected-Last-Subject-Sequence": str(after)}
        reply = await self._request(to, payload, headers, _WRONG_LAST_SEQUENCE)
        if reply.error:
            raise Conflict(reply.error.description)
        return reply.seq

    async def last(self, matching: str) -> Message | None:
        return await self._get({"last_by_subj": matching})

    async def read(self, matching: str, after: int = 0) -> AsyncIterator[Message]:
        """The stored messages, one request each: no consumer is made, and no stale follower answers."""
        while True:
            message = await self._get({"seq": after + 1, "next_by_subj": matching})
            if message is None:
                return
            after = message.seq
            yield message

    async def call(self, verb: str, body: dict[str, Any] | None = None, allow: tuple[int, ...] = ()) -> _Reply:
        payload = msgspec.json.encode(body) if body else b""
        return await self._request(f"$JS.API.{verb}.{self.name}", payload, None, allow)

    async def exists(self) -> bool:
        return not (await self.call("STREAM.INFO", allow=(_NO_STREAM,))).error

    async def _get(self, query: dict[str, Any]) -> Message | None:
        return (await self.call("STREAM.MSG.GET", query, allow=(_NO_MESSAGE,))).message

    async def _request(self, to: str, payload: bytes, headers: dict[str, str] | None, allow: tuple[int, ...]) -> _Reply:
        return check_answer(await self._exchange(to, payload, headers), allow)

    async def _exchange(self, to: str, payload: bytes, headers: dict[str, str] | None) -> bytes:
        # nats-py would buffer the request and send it long after its caller was told that it failed.
        if not self.client.is_connected:
            raise LogUnavailable("the event log is unavailable: not connected to NATS")
        with translating_errors():
            return await self.client.ask(to, payload, REQUEST_TIMEOUT_S, headers)


def check_answer(answer: bytes, allow: tuple[int, ...] = ()) -> _Reply:
    reply = _decoder.decode(answer)
    if reply.error and reply.error.err_code not in allow:
        raise LogUnavailable(f"the event log refused a request: {reply.error.description}")
    return reply
