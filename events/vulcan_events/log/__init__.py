"""Everything that Vulcan stores in NATS, behind one connection.

`open_log` connects, creates the streams that are missing, and yields a `Log`, which has one attribute for each thing
that can be read or written.

Each aggregate has a subject of its own in the stream of events. A command reads that subject, folds its events into a
state, decides on one fact, and appends it on the condition that the subject's last sequence is still the one that it
read. If another writer came first, NATS refuses the append and the command decides again. That conditional append is
the only lock between processes: claims, leaders' seats and single-use tokens all rest on it.

The modules form three layers:

- `connection` and `stream` speak to NATS, `follow` reads a stream as it grows, and `layout` creates the streams.
- `event_stream` refuses stale answers, and `event_messages` says how an event is stored. On these, `aggregates` runs
  the commands on one aggregate, and `events` reads across all of them.
- `output`, `blobs`, `nodes`, `bookmarks`, `leaders` and `used_tokens` each manage one of the other streams. `dispatch`
  carries the messages that are not stored.

Any call may raise `errors.LogUnavailable`, after which a write may or may not have landed.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypedDict

import msgspec

from vulcan_events import groups, key, quota, repairs, sandbox, service, service_log, upload, workload
from vulcan_events.content import Blob
from vulcan_events.log.aggregates import Aggregates
from vulcan_events.log.blobs import Blobs
from vulcan_events.log.bookmarks import Bookmarks
from vulcan_events.log.connection import Client, Connection, connected
from vulcan_events.log.dispatch import Announce, Dispatch
from vulcan_events.log.errors import BlobMissing, NotFound
from vulcan_events.log.events import EventLog
from vulcan_events.log.layout import EVENTS, NODES, Streams, set_up_streams
from vulcan_events.log.leaders import Leaders
from vulcan_events.log.nodes import Nodes
from vulcan_events.log.output import OutputLog
from vulcan_events.log.stream import NANOSECONDS_PER_S
from vulcan_events.log.used_tokens import UsedTokens
from vulcan_events.log.workflows import Workflows
from vulcan_events.node import Node, WorkKind
from vulcan_events.program import Program
from vulcan_events.verdicts import CaseResult, Judgement

__all__ = ["EVENTS", "NODES", "Log", "StoredProgram", "open_log"]

_INLINE_PROGRAM_BYTES = 32 << 10


class StoredProgram(TypedDict, total=False):
    """An event's field for a program: the program itself if it is small, and otherwise the blob that holds it."""

    program: Program
    program_blob: Blob


@dataclass(frozen=True)
class Log:
    """One process's access to all that is in NATS."""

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
    uploads: Aggregates[upload.Upload]
    output: OutputLog
    blobs: Blobs
    nodes: Nodes
    bookmarks: Bookmarks
    leaders: Leaders
    used_tokens: UsedTokens
    dispatch: Dispatch

    def work(self, kind: WorkKind) -> Aggregates[Any]:
        """Return the aggregates of one kind of work."""
        by_kind: dict[WorkKind, Aggregates[Any]] = {
            "workload": self.workloads,
            "sandbox": self.sandboxes,
            "service": self.services,
        }
        return by_kind[kind]

    async def current_nodes(self) -> list[Node]:
        """Return every known node, after asking the live executors to announce what has changed."""
        now = datetime.now(UTC)
        alive = [node.id for node in self.nodes.executors.values() if node.is_alive(now)]
        await asyncio.gather(*(self.dispatch.ask(node_id, Announce(), bool) for node_id in alive))
        await self.nodes.refresh()
        return list(self.nodes.known.values())

    async def retention_s(self) -> float:
        """Return how long output and unused blobs are retained, or 0 for ever. The output stream holds the setting."""
        config = (await self.output.stream.describe("STREAM.INFO"))["config"]
        return float(config["max_age"]) / NANOSECONDS_PER_S

    async def store_program(self, tenant: str, program: Program) -> StoredProgram:
        """Return the field that puts a program into a fact. A large program is stored as a blob first."""
        encoded = msgspec.json.encode(program)
        if len(encoded) <= _INLINE_PROGRAM_BYTES:
            return {"program": program}
        return {"program_blob": await self.blobs.put(tenant, encoded)}

    async def program(self, submitted: workload.Submitted | service.Release) -> Program:
        """Return the program that `store_program` put into a submission or a release, or raise BlobMissing."""
        if submitted.program_blob:
            return msgspec.json.decode(await self.blobs.get(submitted.program_blob), type=Program)
        if submitted.program is None:
            raise BlobMissing("there is no program")
        return submitted.program

    async def store_case_results(self, tenant: str, cases: Sequence[CaseResult]) -> Blob:
        """Store how a workload's cases went, and return the blob for its `Judgement`."""
        return await self.blobs.put(tenant, msgspec.json.encode(cases))

    async def case_results(self, judgement: Judgement) -> list[CaseResult]:
        """Return what `store_case_results` was given, or raise BlobMissing."""
        return msgspec.json.decode(await self.blobs.get(judgement.results), type=list[CaseResult])

    async def submission(self, tenant: str, workload_id: str) -> workload.Submitted:
        """Return the fact with which a workload was submitted, or raise NotFound."""
        fact = (await self.workloads.first(tenant, workload_id)).fact()
        if not isinstance(fact, workload.Submitted):
            raise NotFound("workload not found")
        return fact


@asynccontextmanager
async def open_log(
    connection: Connection | str, *, replicas: int | None = None, retention_s: float | None = None
) -> AsyncIterator[Log]:
    """Connect, create whatever is missing, and yield the log. A setting that is None is left as it is."""
    async with connected(connection) as client:
        yield _log_on(client, await set_up_streams(client, replicas, retention_s))


def _log_on(client: Client, streams: Streams) -> Log:
    return Log(
        client=client,
        events=EventLog(streams.events),
        workloads=Aggregates(streams.events, workload.KIND),
        sandboxes=Aggregates(streams.events, sandbox.KIND),
        services=Aggregates(streams.events, service.KIND),
        service_logs=Aggregates(streams.events, service_log.KIND),
        workflows=Workflows(EventLog(streams.events)),
        groups=Aggregates(streams.events, groups.KIND),
        keys=Aggregates(streams.events, key.KIND),
        quotas=Aggregates(streams.events, quota.KIND),
        repairs=Aggregates(streams.events, repairs.KIND),
        uploads=Aggregates(streams.events, upload.KIND),
        output=OutputLog(streams.output),
        blobs=streams.blobs,
        nodes=Nodes(streams.nodes),
        bookmarks=Bookmarks(streams.bookmarks, streams.events.identity),
        leaders=Leaders(streams.leaders),
        used_tokens=UsedTokens(streams.used_tokens),
        dispatch=Dispatch(client),
    )
