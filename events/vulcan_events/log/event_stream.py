"""The stream of events, which refuses to answer from a state that is older than an acknowledged write.

Two things can make NATS give such an answer. A server that restarts on a damaged file drops messages. And a leader
that is cut off from its followers goes on answering for some seconds after they have elected another. So before it
trusts an answer, this stream confirms that nothing has gone missing, and that a majority follows the leader. A
confirmation holds until the connection changes, or until the earliest moment at which another leader could exist.
"""

import math
import time
from typing import Any

from vulcan_events.log.connection import Client
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.stream import Message, Stream, StreamInfo

# A follower waits at least 4 s for its leader before it calls an election.
_LEADER_LEASE_S = 3.5


class EventStream(Stream):
    """A stream that checks itself before it reads or appends, and raises LogUnavailable if it cannot be trusted."""

    def __init__(self, client: Client, name: str) -> None:
        super().__init__(client, name)
        # How many sequences may have no message. It is None until `integrity` has checked the log.
        self.known_gaps: int | None = None
        # What the stream lacked when it last answered, in words, or "". A loss can pass, as a replica catches up.
        self.loss = ""
        self._highest_seen = 0
        # The latest confirmation holds on the connection with this number, until this time.
        self._confirmed_connection: int | None = None
        self._confirmed_until = 0.0

    async def confirm(self) -> StreamInfo:
        """Return the stream's state, which then holds every write that was acknowledged before the call."""
        # These are noted first, because they may move on while the request is under way.
        asked_at = time.monotonic()
        connection = self.client.connection_number
        highest_seen = self._highest_seen

        info = await self.info()
        lease_left_s = _leader_lease_left_s(info)
        if lease_left_s <= 0:
            raise LogUnavailable(
                f"the event log is unavailable: the leader of {self.name} is cut off from its replicas"
            )
        # A stream that was made again has not gone backwards. Its readers notice that it is another one.
        if info.identity == self.identity:
            self._require_whole(info, highest_seen)
            self._highest_seen = max(self._highest_seen, info.last_sequence)
        self._confirmed_connection = connection
        self._confirmed_until = asked_at + lease_left_s
        return info

    async def append(
        self, to: str, payload: bytes, *, after: int | None = None, headers: dict[str, str] | None = None
    ) -> int:
        # A write needs a majority anyway, but it must not land on a log that has been cut short.
        if self._confirmed_connection != self.client.connection_number:
            await self.confirm()
        sequence = await super().append(to, payload, after=after, headers=headers)
        self._highest_seen = max(self._highest_seen, sequence)
        return sequence

    async def _get(self, query: dict[str, Any]) -> Message | None:
        if self._confirmed_connection != self.client.connection_number or time.monotonic() >= self._confirmed_until:
            await self.confirm()
        return await super()._get(query)

    def _require_whole(self, info: StreamInfo, highest_seen: int) -> None:
        self.loss = self._describe_loss(info, highest_seen)
        if self.loss:
            self._confirmed_connection = None
            raise LogUnavailable(f"the event log has gone backwards: {self.loss}")

    def _describe_loss(self, info: StreamInfo, highest_seen: int) -> str:
        if info.last_sequence < highest_seen:
            return f"it had reached event {highest_seen}, and now ends at {info.last_sequence}"
        if self.known_gaps is not None and info.gaps > self.known_gaps:
            return f"{info.gaps - self.known_gaps} of its events have gone missing"
        return ""


def _leader_lease_left_s(info: StreamInfo) -> float:
    """Return for how much longer the stream can have no other leader."""
    if info.majority_silent_s is None:
        return math.inf
    return _LEADER_LEASE_S - info.majority_silent_s
