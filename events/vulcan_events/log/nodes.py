"""The nodes that have ever announced themselves, each with its latest heartbeat."""

from collections.abc import Callable
from contextlib import aclosing, suppress

import msgspec

from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.follow import follow
from vulcan_events.log.stream import Message, Stream, subject
from vulcan_events.node import Node

PREFIX = "vulcan.nodes"
_MAX_CONFLICTS = 50


class Nodes:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._sequence = 0
        self.known: dict[str, Node] = {}

    async def announce(self, node: Node) -> None:
        await self._stream.append(subject(PREFIX, node.id), msgspec.json.encode(node))

    async def change(self, node_id: str, change: Callable[[Node | None], Node | None]) -> Node | None:
        """For a node that any API node may speak for. `change` may be called again; None changes nothing."""
        for _ in range(_MAX_CONFLICTS):
            message = await self._stream.last(subject(PREFIX, node_id))
            if (node := change(msgspec.json.decode(message.data, type=Node) if message else None)) is None:
                return None
            with suppress(Conflict):
                await self._stream.append(
                    subject(PREFIX, node_id), msgspec.json.encode(node), after=message.seq if message else 0
                )
                return node
        raise LogUnavailable("the node is being changed by too many requests at once")

    async def forget(self, node_id: str) -> None:
        """Other processes keep it in mind until they restart."""
        await self._stream.call("STREAM.PURGE", {"filter": subject(PREFIX, node_id)})
        self.known.pop(node_id, None)

    async def refresh(self) -> None:
        """Bring `known` up to every heartbeat acknowledged so far."""
        async for message in self._stream.read(f"{PREFIX}.*", self._sequence):
            self._note(message)

    async def watch(self) -> None:
        """Keep `known` current, for ever."""
        async with aclosing(follow(self._stream, self._sequence)) as batches:
            async for messages in batches:
                for message in messages:
                    self._note(message)

    def _note(self, message: Message) -> None:
        if message.seq <= self._sequence:
            return
        self._sequence = message.seq
        with suppress(ValueError):
            node = msgspec.json.decode(message.data, type=Node)
            self.known[node.id] = node
