"""Everything that Vulcan keeps in NATS, behind one connection."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import msgspec
import nats.errors
from nats.aio.client import Client

from vulcan_events import workload
from vulcan_events.content import Blob
from vulcan_events.log import bookmarks, events, nodes, output
from vulcan_events.log.blobs import Blobs
from vulcan_events.log.dispatch import Dispatch
from vulcan_events.log.errors import RETRY_DELAY_S, BlobMissing, LogUnavailable
from vulcan_events.log.events import Aggregates, EventLog, NotFound
from vulcan_events.log.stream import Stream
from vulcan_events.node import Node
from vulcan_events.program import Program

_CONNECT_TIMEOUT_S = 5
_INLINE_PROGRAM_BYTES = 32 << 10

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Log:
    events: EventLog
    workloads: Aggregates[workload.Workload]
    output: output.OutputLog
    blobs: Blobs
    nodes: nodes.Nodes
    bookmarks: bookmarks.Bookmarks
    dispatch: Dispatch

    async def current_nodes(self) -> list[Node]:
        """Every known node, after asking the live ones to announce what has changed."""
        now = datetime.now(UTC)
        alive = [node.id for node in self.nodes.known.values() if node.is_alive(now)]
        await asyncio.gather(*map(self.dispatch.ask_to_announce, alive))
        await self.nodes.refresh()
        return list(self.nodes.known.values())

    async def store_program(self, tenant: str, program: Program) -> Program | Blob:
        """The program itself where it fits in an event, else the blob that now holds it."""
        encoded = msgspec.json.encode(program)
        return program if len(encoded) <= _INLINE_PROGRAM_BYTES else await self.blobs.put(tenant, encoded)

    async def program(self, submitted: workload.Submitted) -> Program:
        if submitted.program_blob:
            return msgspec.json.decode(await self.blobs.get(submitted.program_blob), type=Program)
        if submitted.program is None:
            raise BlobMissing("the workload has no program")
        return submitted.program

    async def submission(self, tenant: str, workload_id: str) -> workload.Submitted:
        fact = (await self.workloads.first(tenant, workload_id)).fact()
        if not isinstance(fact, workload.Submitted):
            raise NotFound("workload not found")
        return fact


@asynccontextmanager
async def open_log(url: str) -> AsyncIterator[Log]:
    """Connect to `url` (several may be separated by commas) and create whatever is missing."""
    client = await _connect(url)
    try:
        yield await _prepare(client)
    finally:
        with suppress(nats.errors.Error, OSError):
            await client.close()


async def _connect(url: str) -> Client:
    client = Client()
    problem = ""

    async def note(error: Exception) -> None:
        nonlocal problem
        if problem != (text := str(error) or type(error).__name__):
            problem = text
            logger.warning("NATS error", extra={"error": text})

    try:
        async with asyncio.timeout(_CONNECT_TIMEOUT_S):
            await client.connect(
                [server.strip() for server in url.split(",")],
                name="vulcan",
                error_cb=note,
                max_reconnect_attempts=-1,
                reconnect_time_wait=RETRY_DELAY_S,  # type: ignore[arg-type]
                ping_interval=5,
            )
    except (nats.errors.Error, OSError, ValueError) as error:
        raise LogUnavailable(f"cannot connect to NATS: {problem or error}") from error
    return client


async def _prepare(client: Client) -> Log:
    event_stream = Stream(client, "VULCAN_EVENTS")
    output_stream = Stream(client, "VULCAN_LOGS")
    node_stream = Stream(client, "VULCAN_NODES")
    bookmark_stream = Stream(client, "VULCAN_BOOKMARKS")
    await event_stream.ensure(f"{events.PREFIX}.>", deny_delete=True, deny_purge=True)
    await output_stream.ensure(f"{output.PREFIX}.>")
    await node_stream.ensure(f"{nodes.PREFIX}.>", max_msgs_per_subject=1)
    await bookmark_stream.ensure(f"{bookmarks.PREFIX}.>", max_msgs_per_subject=1)
    return Log(
        events=EventLog(event_stream),
        workloads=Aggregates(event_stream, workload.KIND, workload.evolve, workload.apply),
        output=output.OutputLog(output_stream),
        blobs=await Blobs.open(client),
        nodes=nodes.Nodes(node_stream),
        bookmarks=bookmarks.Bookmarks(bookmark_stream, event_stream.identity),
        dispatch=Dispatch(client),
    )
