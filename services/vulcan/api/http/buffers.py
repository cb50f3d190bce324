"""One budget for the memory of all large request bodies and answers.

Each request has a `Reservation` in the budget, which is empty while the request is small. The request enlarges its
reservation before it reads or makes anything large, and the reservation ends with the request. The functions at the end
of this module act on the reservation of the request that is being served.

A tenant's first reservation only has to fit. With more than one, the tenant may have half of what the others leave. So
no tenant can take everything, however slowly it sends or reads. A reservation that grows first gives back what it had,
so two reservations never wait for each other.
"""

import asyncio
from collections import deque
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http import errors
from vulcan.api.http.identity.caller import CALLER, Access

# A body or an answer up to this size is not counted, and never waits.
SMALL_BYTES = 64 << 10
# A document is in memory as it came, as it was decoded, and as it is passed on.
COPIES = 3
# A request usually waits this long for room before it is refused.
PATIENCE_S = 5
# An answer that is made in one piece is in memory beside the objects that it was made from.
_ANSWER_COPIES = 2
# An answer that is sent in pieces needs room for what it has last read, one piece, and its connection's buffer.
_STREAM_BYTES = 512 << 10
# An answer is already in memory while it waits for room, so a larger one than this does not wait.
_LARGEST_WAITING_ANSWER_BYTES = 1 << 20


@dataclass(eq=False)
class Reservation:
    """The room that one request, or one WebSocket message, has in the buffers."""

    buffers: "Buffers"
    tenant: str
    # Whether the request may still get a refusal in place of its answer.
    may_refuse_answer: bool = False
    # Whether the answer reserves its own room, piece by piece.
    answers_in_pieces: bool = False
    size_bytes: int = 0


class _Waiter(NamedTuple):
    """A reservation that waits to be given `size_bytes`."""

    reservation: Reservation
    size_bytes: int
    admitted: asyncio.Event


@dataclass
class _Account:
    """What one tenant has reserved, and what it waits for."""

    reserved_bytes: int = 0
    waiting: deque[_Waiter] = field(default_factory=deque)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Buffers:
    """The budget of one process, and each tenant's share of it."""

    def __init__(self, total_bytes: int) -> None:
        self._total_bytes = total_bytes
        # Anything larger is counted as this much. It is less than a tenant's half, so that a request of any size can
        # pass, even beside a few of its tenant's streams.
        self._largest_reservation_bytes = total_bytes * 3 // 8
        # The tenants are in the order in which they will be served.
        self._accounts: dict[str, _Account] = {}
        self.reserved_bytes = 0

    def middleware(self, app: ASGIApp) -> ASGIApp:
        """Give each request a reservation. This comes after the gate, which names the tenant."""

        async def with_reservation(scope: Scope, receive: Receive, send: Send) -> None:
            caller = scope["state"].get(CALLER)
            # A client repeats a request that was refused, so only one that changed nothing may lose its answer.
            only_reads = scope.get("method") == "GET" and scope["route_handler"].opt.get("access") is Access.USER
            reservation = Reservation(self, caller.tenant if caller else "", may_refuse_answer=only_reads)
            _current.set(reservation)
            if caller:
                send = _WholeAnswer(reservation, scope, send).send
            try:
                await app(scope, receive, send)
            finally:
                self.release(reservation)

        return with_reservation

    async def resize(self, reservation: Reservation, size_bytes: int, patience_s: float | None) -> None:
        """Make a reservation this large. Raise a 429 or 503 if there is no room within `patience_s`."""
        size_bytes = min(size_bytes, self._largest_reservation_bytes)
        if size_bytes <= reservation.size_bytes:
            self._set_size(reservation, size_bytes)
            self._admit_waiting()
        else:
            self._set_size(reservation, 0)
            await self._wait_for_room(_Waiter(reservation, size_bytes, asyncio.Event()), patience_s)

    def overdraw(self, reservation: Reservation, size_bytes: int) -> None:
        """Count memory that is already in use, whether it fits or not. The reservation does not shrink."""
        size_bytes = min(size_bytes, self._largest_reservation_bytes)
        self._set_size(reservation, max(reservation.size_bytes, size_bytes))

    def release(self, reservation: Reservation) -> None:
        """Empty a reservation, and give its room to those that wait."""
        if reservation.size_bytes:
            self._set_size(reservation, 0)
            self._admit_waiting()

    async def give_way(self, reservation: Reservation) -> None:
        """Let other tasks run. Of one tenant's large requests, only one goes on in each turn of the event loop."""
        async with self._accounts[reservation.tenant].turn:
            await asyncio.sleep(0)

    async def _wait_for_room(self, waiter: _Waiter, patience_s: float | None) -> None:
        account = self._account_of(waiter.reservation)
        account.waiting.append(waiter)
        self._admit_waiting()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    await waiter.admitted.wait()
            if not waiter.admitted.is_set():
                raise _refusal(account)
        finally:
            if not waiter.admitted.is_set():
                account.waiting.remove(waiter)
                # A smaller one that waited behind it may fit.
                self._admit_waiting()

    def _account_of(self, reservation: Reservation) -> _Account:
        return self._accounts.setdefault(reservation.tenant, _Account())

    def _set_size(self, reservation: Reservation, size_bytes: int) -> None:
        growth_bytes = size_bytes - reservation.size_bytes
        self._account_of(reservation).reserved_bytes += growth_bytes
        self.reserved_bytes += growth_bytes
        reservation.size_bytes = size_bytes

    def _fits(self, account: _Account, size_bytes: int) -> bool:
        free_bytes = self._total_bytes - self.reserved_bytes
        if not account.reserved_bytes:
            return size_bytes <= free_bytes
        left_by_others_bytes = free_bytes + account.reserved_bytes
        return account.reserved_bytes + size_bytes <= left_by_others_bytes // 2

    def _admit_waiting(self) -> None:
        """Admit each tenant's waiting reservations in order, as far as they fit, and drop the empty accounts."""
        for tenant, account in list(self._accounts.items()):
            while account.waiting and self._fits(account, account.waiting[0].size_bytes):
                waiter = account.waiting.popleft()
                self._set_size(waiter.reservation, waiter.size_bytes)
                waiter.admitted.set()
                # A tenant that was served goes behind the others.
                self._accounts[tenant] = self._accounts.pop(tenant)
            if not account.reserved_bytes and not account.waiting:
                del self._accounts[tenant]


def _refusal(account: _Account) -> errors.ApiError:
    if account.reserved_bytes:
        return errors.ApiError(429, "the tenant's other large requests and answers fill its share of the buffers")
    return errors.ApiError(503, "large requests and answers fill this server's buffers")


class _WholeAnswer:
    """A wrapper of `send` that counts a large answer, made in one piece, until its client has read it."""

    def __init__(self, reservation: Reservation, scope: Scope, send: Send) -> None:
        self._reservation = reservation
        self._scope = scope
        self._send = send
        self._is_large = False
        self._is_refused = False

    async def send(self, message: Any) -> None:
        if message["type"] == "http.response.start" and not self._reservation.answers_in_pieces:
            size_bytes = int(dict(message["headers"]).get(b"content-length", 0))
            if size_bytes > SMALL_BYTES:
                self._is_large = True
                await self._reserve_or_refuse(size_bytes)
        if self._is_refused:
            return
        if self._is_large and message["type"] == "http.response.body" and not message.get("more_body"):
            await self._send(message | {"more_body": True})
            # The server takes a further message only when the connection's buffer has drained.
            await self._send(message | {"body": b""})
        else:
            await self._send(message)

    async def _reserve_or_refuse(self, size_bytes: int) -> None:
        reservation = self._reservation
        needed_bytes = _ANSWER_COPIES * size_bytes
        if not reservation.may_refuse_answer:
            reservation.buffers.overdraw(reservation, needed_bytes)
            return
        patience_s = PATIENCE_S if size_bytes <= _LARGEST_WAITING_ANSWER_BYTES else 0
        try:
            await reservation.buffers.resize(reservation, needed_bytes, patience_s)
        except errors.ApiError as refusal:
            self._is_refused = True
            await errors.answer(self._scope, refusal).send(self._send)


_current: ContextVar[Reservation] = ContextVar("reservation")


async def reserve(size_bytes: int, patience_s: float | None = PATIENCE_S) -> None:
    """Make the request's reservation this large. Raise a 429 or 503 if there is no room in time."""
    reservation = _current.get()
    await reservation.buffers.resize(reservation, size_bytes, patience_s)


async def reserve_for_document(size_bytes: int) -> None:
    """Reserve the room to read and decode a document of this size, unless it is small."""
    if size_bytes > SMALL_BYTES:
        await reserve(COPIES * size_bytes)


def overdraw(size_bytes: int) -> None:
    """Make the request's reservation this large at once, whether there is room or not."""
    reservation = _current.get()
    reservation.buffers.overdraw(reservation, size_bytes)


def release() -> None:
    """Empty the request's reservation, before a long wait in which it has nothing large in memory."""
    reservation = _current.get()
    reservation.buffers.release(reservation)


async def give_way() -> None:
    """Let other tasks run between two steps of a large request. A small request goes straight on."""
    reservation = _current.get(None)
    if reservation and reservation.size_bytes:
        await reservation.buffers.give_way(reservation)


async def before_large_piece() -> None:
    """Wait for room, and for a turn, to make the next piece of a large answer."""
    reservation = _current.get()
    if reservation.size_bytes < _STREAM_BYTES:
        await reserve(_STREAM_BYTES, PATIENCE_S if reservation.may_refuse_answer else None)
    await give_way()


def begin_answer_in_pieces() -> None:
    """Note that the answer's status is about to be sent. From now on the answer waits for room, and is not refused."""
    reservation = _current.get()
    reservation.answers_in_pieces = True
    reservation.may_refuse_answer = False
