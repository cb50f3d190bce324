"""The workers' WebSocket, a second way to send lines and status updates.

The first message authenticates, and the socket is closed if that fails or does not come in time. Every message gets an
ack, which says whether it was obeyed. After the first, a refused message leaves the socket open.
"""

import asyncio
import itertools
from contextlib import suppress
from typing import Literal

import msgspec
from litestar import websocket
from litestar.exceptions import WebSocketDisconnect
from msgspec import Raw, field

from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import next_action, wire
from vulcan.api.faces.remote import callers, reports
from vulcan.api.http import errors, inputs
from vulcan.api.http.identity import Access, Caller
from vulcan.api.http.identity.caller import Unauthenticated
from vulcan.api.http.inputs import Socket
from vulcan.tasks import first_of
from vulcan_events.remote import Worker
from vulcan_events.workload import Workload

_POLICY_VIOLATION = 1008


class _Addressed(wire.Camel):
    message_id: str | int | None = None


class _Message(_Addressed):
    type: Literal["authenticate", "logs", "status", "ping"] | None = None
    id: str | int | None = None
    payload: Raw = field(default_factory=lambda: Raw(b"{}"))


class _Handshake(wire.Camel):
    orchestrator_id: callers.WorkerName
    token: str = ""


class _Logs(reports.LogBatch, kw_only=True):
    job_id: str
    renewal_token: str = ""


class _Status(wire.Camel, kw_only=True):
    job_id: str
    status: wire.Stage
    # Over the WebSocket, the contract allows any value here.
    details: Raw = field(default_factory=lambda: Raw(b"null"))
    renewal_token: str = ""


class _Session:
    """One worker's conversation. It has a `caller` once the worker has authenticated."""

    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self._context = context_of(socket)
        self._message_numbers = itertools.count(1)
        self._node_id = ""
        self.caller: Caller | None = None

    async def serve(self) -> None:
        """Serve messages until the worker disconnects."""
        while True:
            await self.serve_one()
            # A message that has already arrived is received without any wait, so give other tasks a turn.
            await asyncio.sleep(0)

    async def serve_one(self) -> None:
        """Receive one message, obey it, and send its ack."""
        received = await self._socket.receive()
        if received["type"] != "websocket.receive":
            raise WebSocketDisconnect(detail="")
        # A message that has no id of its own is known by its number.
        ack: dict[str, object] = {"messageId": str(next(self._message_numbers)), "success": True}
        try:
            document = received.get("bytes")
            if not document:
                document = (received.get("text") or "").encode()
            message = inputs.parse(document, _Message)
            payload = bytes(message.payload)
            own_id = _own_id(message, payload)
            if own_id is not None:
                ack["messageId"] = own_id
            if job := await self._obey(message.type, payload):
                ack["nextAction"] = next_action(job)
        except Exception as error:
            # The ack has the same message and code as an answer over HTTP would.
            problem = msgspec.json.decode(errors.answer(self._socket.scope, error).body)["error"]
            ack.update(success=False, error=problem["message"], code=problem["code"])
        await self._socket.send_json({"type": "ack", "payload": ack})

    async def _obey(self, kind: str | None, payload: bytes) -> Workload | None:
        """Do what a message asks, and return the job that it was about, if any."""
        if self.caller is None:
            await self._authenticate(kind, payload)
            return None
        match kind:
            case "logs":
                return await self._add_lines(self.caller, payload)
            case "status":
                return await self._update_status(self.caller, payload)
            case "ping":
                return None
        raise errors.BadRequest("type must be logs, status or ping")

    async def _authenticate(self, kind: str | None, payload: bytes) -> None:
        if kind != "authenticate":
            raise Unauthenticated("the first message must be `authenticate`")
        handshake = inputs.parse(payload, _Handshake)
        self.caller = await self._context.gate.admit(self._socket.scope, Access.WORKER, handshake.token)
        self._node_id = callers.node_id(handshake.orchestrator_id)

    async def _add_lines(self, caller: Caller, payload: bytes) -> Workload:
        jobs = self._context.jobs
        jobs.count(caller, self._node_id, "log uploads")
        await reports.require_small_batch(payload)
        batch = inputs.parse(payload, _Logs)
        job = await jobs.load(caller.tenant, batch.job_id)
        return await jobs.add_lines(caller, job, self._worker(caller, batch.renewal_token), batch.entries, final=False)

    async def _update_status(self, caller: Caller, payload: bytes) -> Workload:
        jobs = self._context.jobs
        jobs.count(caller, self._node_id, "status updates")
        status = inputs.parse(payload, _Status)
        details = bytes(status.details)
        if details.startswith((b"{", b'"', b"null")):
            update = inputs.parse(payload, wire.StatusUpdate)
        else:
            update = wire.StatusUpdate(status=status.status, details=details.decode(errors="replace"))
        job = await jobs.load(caller.tenant, status.job_id)
        return await jobs.update(caller, job, self._worker(caller, status.renewal_token), update)

    def _worker(self, caller: Caller, token: str) -> Worker:
        return Worker(caller.principal.actor, self._node_id, token)


def _own_id(message: _Message, payload: bytes) -> str | int | None:
    """Return the id that a worker gave its message, in any of the three places that may have it."""
    if message.message_id is not None:
        return message.message_id
    if message.id is not None:
        return message.id
    return inputs.parse(payload, _Addressed).message_id


@websocket("/api/socket/orchestrator", access=Access.OWN_CHECK)
async def worker_socket(socket: Socket) -> None:
    context = context_of(socket)
    session = _Session(socket)
    await socket.accept()
    with suppress(WebSocketDisconnect):
        with suppress(TimeoutError):
            async with asyncio.timeout(context.settings.header_timeout_s):
                await session.serve_one()
        if session.caller:
            with context.streams.opened_by(session.caller) as revoked:
                await first_of(session.serve(), revoked.wait())
        await socket.close(_POLICY_VIOLATION, "not authenticated")


ROUTES = [worker_socket]
