"""Everything that Vulcan keeps in NATS, behind one connection."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypedDict, cast

import msgspec

from vulcan_events import groups, key, quota, repairs, sandbox, service, service_log, workload
from vulcan_events.content import Blob
from vulcan_events.log import bookmarks, events, leaders, nodes, output, used_tokens
from vulcan_events.log.blobs import Blobs
from vulcan_events.log.connection import Client, Connection, connected
from vulcan_events.log.dispatch import Announce, Dispatch
from vulcan_events.log.errors import RETRY_DELAY_S, BlobMissing, LogUnavailable
from vulcan_events.log.event_stream import EventStream
from vulcan_events.log.events import Aggregates, EventLog, NotFound
from vulcan_events.log.stream import Stream
from vulcan_events.log.workflows import Workflows
from vulcan_events.node import Node, WorkKind
from vulcan_events.program import Program

EVENTS, OUTPUT, BOOKMARKS, NODES = "VULCAN_EVENTS", "VULCAN_LOGS", "VULCAN_BOOKMARKS", "VULCAN_NODES"
_ELECTION_TIMEOUT_S = 30
_INLINE_PROGRAM_BYTES = 32 << 10


class StoredProgram(TypedDict, total=False):
    """An event's field for a program: the program itself where it fits, else the blob that holds it."""

    program: Program
    program_blob: Blob


@dataclass(frozen=True)
class Log:
    client: Client
    events: EventLog
    workloads: Aggregates[workload.Workload]
    sandboxes: Aggregates[sandbox.Sandbox]
    services: Aggregates[service.Service]
    service_logs: Aggregates[service_log.Written]
    workflows: Workflows
    groups: Aggregates[groups.Groups]
    keys: Aggregates[key.Key]
    quotas: Aggregates[quota.Quota]
    repairs: Aggregates[repairs.Repairs]
    output: output.OutputLog
    blobs: Blobs
    nodes: nodes.Nodes
    bookmarks: bookmarks.Bookmarks
    leaders: leaders.Leaders
    used_tokens: used_tokens.UsedTokens
    dispatch: Dispatch

    def work(self, kind: WorkKind) -> Aggregates[Any]:
        return cast(
            Aggregates[Any], {"workload": self.workloads, "sandbox": self.sandboxes, "service": self.services}[kind]
        )

    async def current_nodes(self) -> list[Node]:
        """Every known node, after asking the live ones to announce what has changed."""
        now = datetime.now(UTC)
        alive = [node.id for node in self.nodes.executors.values() if node.is_alive(now)]
        await asyncio.gather(*(self.dispatch.ask(node_id, Announce(), bool) for node_id in alive))
        await self.nodes.refresh()
        return list(self.nodes.known.values())

    async def retention_s(self) -> float:
        """Return how long output and unused blobs are kept, or 0 for ever. The output stream holds the setting."""
        config = (await self.output.stream.describe("STREAM.INFO"))["config"]
        return float(config["max_age"]) / 10**9

    async def store_program(self, tenant: str, program: Program) -> StoredProgram:
        if len(encoded := msgspec.json.encode(program)) <= _INLINE_PROGRAM_BYTES:
            return {"program": program}
        return {"program_blob": await self.blobs.put(tenant, encoded)}

    async def program(self, submitted: workload.Submitted | service.Release) -> Program:
        if submitted.program_blob:
            return msgspec.json.decode(await self.blobs.get(submitted.program_blob), type=Program)
        if submitted.program is None:
            raise BlobMissing("there is no program")
        return submitted.program

    async def submission(self, tenant: str, workload_id: str) -> workload.Submitted:
        fact = (await self.workloads.first(tenant, workload_id)).fact()
        if not isinstance(fact, workload.Submitted):
            raise NotFound("workload not found")
        return fact


@asynccontextmanager
async def open_log(
    connection: Connection | str, *, replicas: int | None = None, retention_s: float | None = None
) -> AsyncIterator[Log]:
    """Connect, and create whatever is missing. A setting that is None is left as it is."""
    async with connected(connection) as client:
        deadline = time.monotonic() + _ELECTION_TIMEOUT_S
        while True:
            try:
                log = await _prepare(client, replicas, retention_s)
                break
            except LogUnavailable:
                # A cluster that has just started is still electing its leaders.
                if not client.servers[1:] or time.monotonic() > deadline:
                    raise
                await asyncio.sleep(RETRY_DELAY_S)
        yield log


async def _prepare(client: Client, replicas: int | None, retention_s: float | None) -> Log:
    event_stream = EventStream(client, EVENTS)
    streams = [Stream(client, name) for name in (OUTPUT, NODES, BOOKMARKS, "VULCAN_LEADERS", "VULCAN_SPENT")]
    output_stream, node_stream, bookmark_stream, leader_stream, token_stream = streams
    copies = replicas or 1
    await event_stream.ensure(f"{events.PREFIX}.>", num_replicas=copies, deny_delete=True, deny_purge=True)
    await output_stream.ensure(f"{output.PREFIX}.>", num_replicas=copies)
    for stream, module in ((node_stream, nodes), (bookmark_stream, bookmarks), (leader_stream, leaders)):
        await stream.ensure(f"{module.PREFIX}.>", num_replicas=copies, max_msgs_per_subject=1)
    await token_stream.ensure(
        f"{used_tokens.PREFIX}.>", num_replicas=copies, allow_msg_ttl=True, max_msgs=used_tokens.MAX_TOKENS
    )
    blobs = await Blobs.open(client, copies)
    for stream in (event_stream, *streams, blobs.stream) if replicas else ():
        await stream.configure(num_replicas=replicas)
    if retention_s is not None:
        # NATS refuses to remember duplicates for longer than it keeps messages.
        await output_stream.configure(max_age=round(retention_s * 10**9), duplicate_window=10**9)
    return Log(
        client=client,
        events=EventLog(event_stream),
        workloads=Aggregates(event_stream, workload.KIND),
        sandboxes=Aggregates(event_stream, sandbox.KIND),
        services=Aggregates(event_stream, service.KIND),
        service_logs=Aggregates(event_stream, service_log.KIND),
        workflows=Workflows(EventLog(event_stream)),
        groups=Aggregates(event_stream, groups.KIND),
        keys=Aggregates(event_stream, key.KIND),
        quotas=Aggregates(event_stream, quota.KIND),
        repairs=Aggregates(event_stream, repairs.KIND),
        output=output.OutputLog(output_stream),
        blobs=blobs,
        nodes=nodes.Nodes(node_stream),
        bookmarks=bookmarks.Bookmarks(bookmark_stream, event_stream.identity),
        leaders=leaders.Leaders(leader_stream),
        used_tokens=used_tokens.UsedTokens(token_stream),
        dispatch=Dispatch(client),
    )
