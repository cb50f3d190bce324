"""The workers' WebSocket: it authenticates in its first message, and every message gets an ack."""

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

_POLICY_VIOLATION = 1008


class _Addressed(wire.Camel):
    message_id: str | int | None = None


class _Message(_Addressed):
    type: Literal["authenticate", "logs", "status", "ping"] | None = None
    id: str | int | None = None
    payload: Raw = field(default_factory=lambda: Raw(b"{}"))


class _Handshake(wire.Camel):
    orchestrator_id: wire.WorkerName
    token: str = ""


class _Logs(wire.LogBatch, kw_only=True):
    job_id: str
    renewal_token: str = ""


class _Status(wire.StatusUpdate, kw_only=True):
    job_id: str
    renewal_token: str = ""


class _Session:
    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self._context = context_of(socket)
        self._numbers = itertools.count(1)
        self._node_id = ""
        self.caller: Caller | None = None

    async def serve_one(self) -> None:
        received = await self._socket.receive()
        if received["type"] != "websocket.receive":
            raise WebSocketDisconnect(detail="")
        ack: dict[str, object] = {"messageId": str(next(self._numbers)), "success": True}
        try:
            message = inputs.parse(received.get("bytes") or (received.get("text") or "").encode(), _Message)
            payload, message_id = bytes(message.payload), message.message_id
            if message_id is None:
                message_id = message.id
            if message_id is None:
                message_id = inputs.parse(payload, _Addressed).message_id
            if message_id is not None:
                ack["messageId"] = message_id
            ack |= await self._obey(message.type, payload)
        except Exception as error:
            problem = msgspec.json.decode(errors.answer(self._socket.scope, error).body)["error"]
            ack |= {"success": False, "error": problem["message"], "code": problem["code"]}
        await self._socket.send_json({"type": "ack", "payload": ack})

    async def serve(self) -> None:
        while True:
            await self.serve_one()
            # Messages that have already arrived are received without any wait.
            await asyncio.sleep(0)

    async def _obey(self, kind: str | None, payload: bytes) -> dict[str, object]:
        caller, jobs = self.caller, self._context.jobs
        if caller is None:
            if kind != "authenticate":
                raise Unauthenticated("the first message must be `authenticate`")
            handshake = inputs.parse(payload, _Handshake)
            self.caller = await self._context.gate.admit(self._socket.scope, Access.WORKER, handshake.token)
            self._node_id = callers.node_id(handshake.orchestrator_id)
            return {}
        if kind == "ping":
            return {}
        if kind not in ("logs", "status"):
            raise errors.BadRequest("type must be logs, status or ping")
        jobs.count(caller, self._node_id, "log uploads" if kind == "logs" else "status updates")
        if kind == "logs":
            await reports.require_small_batch(payload)
        report = inputs.parse(payload, _Logs) if kind == "logs" else inputs.parse(payload, _Status)
        job = await jobs.load(caller.tenant, report.job_id)
        worker = Worker(caller.principal.actor, self._node_id, report.renewal_token)
        if isinstance(report, _Logs):
            await jobs.add_lines(job, worker, report.entries, final=False)
        else:
            job = await jobs.update(caller, job, worker, report)
        return {"nextAction": next_action(job)}


@websocket("/api/socket/orchestrator", access=Access.OWN_CHECK)
async def worker_socket(socket: Socket) -> None:
    context, session = context_of(socket), _Session(socket)
    await socket.accept()
    with suppress(WebSocketDisconnect):
        with suppress(TimeoutError):
            async with asyncio.timeout(context.settings.header_timeout_s):
                await session.serve_one()
        if session.caller:
            with context.streams.held_by(session.caller) as revoked:
                await first_of(session.serve(), revoked.wait())
        await socket.close(_POLICY_VIOLATION, "not authenticated")


ROUTES = [worker_socket]
