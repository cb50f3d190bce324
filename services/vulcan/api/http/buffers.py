"""One budget for the memory of all large request bodies and answers.

Each request has a `Claim` on the budget, which is empty while the request is small. The request enlarges its claim
before it reads or makes anything large, and the claim ends with the request. The functions at the end of this module
act on the claim of the request that is being served.

A tenant's first claim only has to fit. With more than one, the tenant may hold half of what the others leave. So no
tenant can take everything, however slowly it sends or reads. A claim that grows first gives back what it had, so two
claims never wait for each other.
"""

import asyncio
from collections import deque
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http import errors
from vulcan.api.http.identity.caller import CALLER, Access

# A body or an answer up to this size is not counted, and never waits.
SMALL_BYTES = 64 << 10
# A document is in memory as it came, as it was decoded, and as it is passed on.
COPIES = 3
PATIENCE_S = 5
# An answer that is sent in pieces holds what it has last read, one piece, and its connection's buffer.
_STREAM_BYTES = 512 << 10
_LARGEST_WAITING_ANSWER_BYTES = 1 << 20


@dataclass
class _Account:
    """What one tenant holds and waits for."""

    held_bytes: int = 0
    waiting: deque[tuple["Claim", int, asyncio.Event]] = field(default_factory=deque)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Buffers:
    def __init__(self, total_bytes: int) -> None:
        self._total_bytes = total_bytes
        # Anything larger is counted as this much, so that it can pass, and beside a few of its tenant's streams.
        self._largest_claim_bytes = total_bytes * 3 // 8
        self._accounts: dict[str, _Account] = {}
        self.held_bytes = 0

    def middleware(self, app: ASGIApp) -> ASGIApp:
        """Give each request a claim. This comes after the gate, which names the tenant."""

        async def claiming(scope: Scope, receive: Receive, send: Send) -> None:
            caller = scope["state"].get(CALLER)
            # A client repeats a request that was refused, so only one that changed nothing may lose its answer.
            only_reads = scope.get("method") == "GET" and scope["route_handler"].opt.get("access") is Access.USER
            claim = Claim(self, caller.tenant if caller else "", may_refuse_answer=only_reads)
            _current.set(claim)
            try:
                await app(scope, receive, _WholeAnswer(claim, scope, send).send if caller else send)
            finally:
                self.release(claim)

        return claiming

    async def resize(self, claim: "Claim", size_bytes: int, patience_s: float | None) -> None:
        """Make a claim this large. Raise a 429 or 503 if there is no room within `patience_s`."""
        size_bytes = min(size_bytes, self._largest_claim_bytes)
        if size_bytes <= claim.size_bytes:
            self._count(claim, size_bytes)
            self._admit_waiting()
            return
        self._count(claim, 0)
        account, admitted = self._accounts.setdefault(claim.tenant, _Account()), asyncio.Event()
        account.waiting.append(place := (claim, size_bytes, admitted))
        self._admit_waiting()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    await admitted.wait()
            if not admitted.is_set():
                raise self._refusal(account)
        finally:
            if not admitted.is_set():
                account.waiting.remove(place)
                self._admit_waiting()

    def overdraw(self, claim: "Claim", size_bytes: int) -> None:
        """Count memory that is already in use, whether it fits or not."""
        self._count(claim, max(claim.size_bytes, min(size_bytes, self._largest_claim_bytes)))

    def release(self, claim: "Claim") -> None:
        if claim.size_bytes:
            self._count(claim, 0)
            self._admit_waiting()

    async def give_way(self, claim: "Claim") -> None:
        """Let other tasks run. Of one tenant's large requests, only one goes on in each turn of the event loop."""
        async with self._accounts[claim.tenant].turn:
            await asyncio.sleep(0)

    def _count(self, claim: "Claim", size_bytes: int) -> None:
        change = size_bytes - claim.size_bytes
        self._accounts.setdefault(claim.tenant, _Account()).held_bytes += change
        self.held_bytes += change
        claim.size_bytes = size_bytes

    def _fits(self, account: _Account, size_bytes: int) -> bool:
        free_bytes = self._total_bytes - self.held_bytes
        if not account.held_bytes:
            return size_bytes <= free_bytes
        return account.held_bytes + size_bytes <= (free_bytes + account.held_bytes) // 2

    def _admit_waiting(self) -> None:
        """Admit each tenant's claims in order. A tenant that was served goes behind the others."""
        for tenant, account in list(self._accounts.items()):
            while account.waiting and self._fits(account, account.waiting[0][1]):
                claim, size_bytes, admitted = account.waiting.popleft()
                self._count(claim, size_bytes)
                admitted.set()
                self._accounts[tenant] = self._accounts.pop(tenant)
            if not (account.held_bytes or account.waiting):
                del self._accounts[tenant]

    def _refusal(self, account: _Account) -> errors.ApiError:
        if account.held_bytes:
            return errors.ApiError(429, "the tenant's other large requests and answers fill its share of the buffers")
        return errors.ApiError(503, "large requests and answers fill this server's buffers")


@dataclass(eq=False)
class Claim:
    buffers: Buffers
    tenant: str
    may_refuse_answer: bool = False
    answers_in_pieces: bool = False
    size_bytes: int = 0


class _WholeAnswer:
    """Counts a large answer that was made in one piece, until its client has read it."""

    def __init__(self, claim: Claim, scope: Scope, send: Send) -> None:
        self._claim = claim
        self._scope = scope
        self._send = send
        self._is_large = False
        self._is_refused = False

    async def send(self, message: Any) -> None:
        if message["type"] == "http.response.start" and not self._claim.answers_in_pieces:
            size_bytes = int(dict(message["headers"]).get(b"content-length", 0))
            if size_bytes > SMALL_BYTES:
                await self._count(size_bytes)
        if self._is_refused:
            return
        if self._is_large and message["type"] == "http.response.body" and not message.get("more_body"):
            await self._send(message | {"more_body": True})
            # The server takes a further message only when the connection's buffer has drained.
            message = message | {"body": b""}
        await self._send(message)

    async def _count(self, size_bytes: int) -> None:
        claim, self._is_large = self._claim, True
        if not claim.may_refuse_answer:
            claim.buffers.overdraw(claim, 2 * size_bytes)
            return
        # The answer is in memory while it waits, and so are the objects that it was made from.
        patience_s = PATIENCE_S if size_bytes <= _LARGEST_WAITING_ANSWER_BYTES else 0
        try:
            await claim.buffers.resize(claim, 2 * size_bytes, patience_s)
        except errors.ApiError as refusal:
            self._is_refused = True
            await errors.answer(self._scope, refusal).send(self._send)


_current: ContextVar[Claim] = ContextVar("claim")


async def hold(size_bytes: int, patience_s: float | None = PATIENCE_S) -> None:
    """Make the request's claim this large. Raise a 429 or 503 if there is no room in time."""
    claim = _current.get()
    await claim.buffers.resize(claim, size_bytes, patience_s)


async def hold_document(size_bytes: int) -> None:
    """Claim the room to read and decode a document of this size, unless it is small."""
    if size_bytes > SMALL_BYTES:
        await hold(COPIES * size_bytes)


def overdraw(size_bytes: int) -> None:
    """Make the request's claim this large at once, whether there is room or not."""
    claim = _current.get()
    claim.buffers.overdraw(claim, size_bytes)


def release() -> None:
    """Give back the request's claim, before a long wait in which it holds nothing large."""
    claim = _current.get()
    claim.buffers.release(claim)


async def give_way() -> None:
    """Let other tasks run between two steps of a large request. A small request goes straight on."""
    claim = _current.get(None)
    if claim and claim.size_bytes:
        await claim.buffers.give_way(claim)


async def before_large_piece() -> None:
    """Wait for room, and for a turn, to make the next piece of a large answer."""
    claim = _current.get()
    if claim.size_bytes < _STREAM_BYTES:
        await hold(_STREAM_BYTES, PATIENCE_S if claim.may_refuse_answer else None)
    await give_way()


def begin_answer_in_pieces() -> None:
    """Note that the answer's status is about to be sent. From now on the answer waits for room, and is not refused."""
    claim = _current.get()
    claim.answers_in_pieces = True
    claim.may_refuse_answer = False
