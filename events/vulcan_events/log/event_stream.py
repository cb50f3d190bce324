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
    def __init__(self, client: Client, name: str) -> None:
        super().__init__(client, name)
        self._highest_seen = 0
        # How many sequences may have no message. None until the log has been checked.
        self.known_gaps: int | None = None
        # What the stream lacked when it last answered, in words. That can pass, while a replica is catching up.
        self.loss = ""
        self._confirmed_until = 0.0
        self._confirmed_connection = -1

    async def confirm(self) -> StreamInfo:
        """Return the stream's state, which then holds every write that was acknowledged before the call."""
        asked_at, connection, highest_seen = time.monotonic(), self.client.connection_number, self._highest_seen
        info = await self.info()
        if info.majority_silent_s is not None and info.majority_silent_s >= _LEADER_LEASE_S:
            raise LogUnavailable(
                f"the event log is unavailable: the leader of {self.name} is cut off from its replicas"
            )
        if info.identity == self.identity:
            self._require_whole(info, highest_seen)
            self._highest_seen = max(self._highest_seen, info.last_sequence)
        lease_s = math.inf if info.majority_silent_s is None else _LEADER_LEASE_S - info.majority_silent_s
        self._confirmed_until, self._confirmed_connection = asked_at + lease_s, connection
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
        self.loss = ""
        if info.last_sequence < highest_seen:
            self.loss = f"it had reached event {highest_seen}, and now ends at {info.last_sequence}"
        elif self.known_gaps is not None and info.gaps > self.known_gaps:
            self.loss = f"{info.gaps - self.known_gaps} of its events have gone missing"
        if self.loss:
            self._confirmed_connection = -1
            raise LogUnavailable(f"the event log has gone backwards: {self.loss}")
