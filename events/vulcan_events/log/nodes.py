"""The nodes that have announced themselves, each with its latest heartbeat.

A node is forgotten by one more heartbeat, whose state is `forgotten`, so that every process learns of it. That last
heartbeat is erased later.
"""

import logging
from collections.abc import Callable, Collection
from contextlib import aclosing
from datetime import UTC, datetime

import msgspec
from msgspec.structs import replace

from vulcan_events.log.follow import follow
from vulcan_events.log.stream import Message, Stream, subject
from vulcan_events.node import Node

PREFIX = "vulcan.nodes"
_MAX_CONFLICTS = 50

logger = logging.getLogger(__name__)


class Nodes:
    """This process's copy of the latest heartbeats, by node id. Only `refresh` and `watch` bring it up to date."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._sequence = 0
        # This has every node that is not forgotten, whether or not it is alive.
        self.known: dict[str, Node] = {}
        # The same nodes are also divided into executors and each tenant's workers, so that one tenant's many workers
        # do not slow what concerns the others. The workers under "" serve every tenant.
        self.executors: dict[str, Node] = {}
        self._workers: dict[str, dict[str, Node]] = {}
        self.forgotten: dict[str, Node] = {}

    def workers_of(self, tenant: str) -> Collection[Node]:
        """Return the workers that serve only this tenant, or for "" those that serve all."""
        return self._workers.get(tenant, {}).values()

    def serving(self, tenant: str) -> list[Node]:
        """Return every node that may take this tenant's work."""
        own = self.workers_of(tenant) if tenant else ()
        return [*self.executors.values(), *self.workers_of(""), *own]

    async def announce(self, node: Node) -> None:
        """Store a heartbeat, whatever the node's last one said."""
        await self._stream.append(subject(PREFIX, node.id), msgspec.json.encode(node))

    async def change(self, node_id: str, change: Callable[[Node | None], Node | None]) -> Node | None:
        """Store and return what `change` makes of a node. This suits a node for which any API node may speak.

        `change` gets None for a node that is unknown or forgotten, and returns None to store nothing. It may be called
        several times.
        """

        def decide(message: Message | None) -> Node | None:
            before = _decode(message) if message else None
            if before is None or before.state == "forgotten":
                return change(None)
            return change(before)

        return await self._stream.update(
            subject(PREFIX, node_id),
            decide,
            max_conflicts=_MAX_CONFLICTS,
            if_contended="the node is being changed by too many requests at once",
        )

    async def forget(self, node_id: str, silent_since: datetime) -> bool:
        """Forget a node, unless it was alive at that time or later. Return whether it was forgotten."""

        def forgotten(node: Node | None) -> Node | None:
            if node is None or node.is_alive(silent_since):
                return None
            return replace(node, state="forgotten", expires_at=datetime.now(UTC), vms=(), health=None)

        was_forgotten = await self.change(node_id, forgotten) is not None
        await self.refresh()
        return was_forgotten

    async def erase(self, node_id: str) -> None:
        """Remove the last heartbeat of a node that is forgotten, unless the node has come back."""
        message = await self._stream.last(subject(PREFIX, node_id))
        if message and _decode(message).state == "forgotten":
            # The purge stops below `seq`, so a heartbeat that has come meanwhile stays.
            await self._stream.call("STREAM.PURGE", {"filter": message.subject, "seq": message.seq + 1})
        self.forgotten.pop(node_id, None)

    async def refresh(self) -> None:
        """Bring `known` up to every heartbeat acknowledged so far."""
        async for message in self._stream.read(f"{PREFIX}.*", self._sequence):
            self._note(message)

    async def watch(self) -> None:
        """Keep `known` up to date until this is cancelled."""
        async with aclosing(follow(self._stream, self._sequence)) as batches:
            async for messages in batches:
                for message in messages:
                    self._note(message)

    def _note(self, message: Message) -> None:
        if message.seq <= self._sequence:
            return
        self._sequence = message.seq
        try:
            node = _decode(message)
        except ValueError as error:
            logger.warning("cannot read a node's heartbeat", extra={"subject": message.subject, "error": str(error)})
            return
        self._drop(node.id)
        if node.state == "forgotten":
            self.forgotten[node.id] = node
        else:
            self.known[node.id] = node
            self._group_of(node)[node.id] = node

    def _drop(self, node_id: str) -> None:
        self.forgotten.pop(node_id, None)
        if earlier := self.known.pop(node_id, None):
            del self._group_of(earlier)[node_id]

    def _group_of(self, node: Node) -> dict[str, Node]:
        if node.role == "executor":
            return self.executors
        return self._workers.setdefault(node.tenant, {})


def _decode(message: Message) -> Node:
    return msgspec.json.decode(message.data, type=Node)
