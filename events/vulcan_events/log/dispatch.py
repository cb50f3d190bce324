"""What the scheduler and the nodes say to each other.

None of it is stored and any of it may be lost or repeated: only an append to the log decides anything.
"""

from contextlib import suppress
from typing import Protocol

import msgspec
from msgspec import Struct
from nats.aio.client import Client
from nats.aio.msg import Msg

from vulcan_events.log.errors import LogUnavailable, translating_errors
from vulcan_events.log.stream import subject
from vulcan_events.workload import Submitted, Workload

PREFIX = "vulcan.dispatch"
_ANSWER_TIMEOUT_S = 1.0


class Offer(Struct, frozen=True, tag="offer"):
    """Work for a node to claim, with the state to claim it from."""

    workload: Workload
    sequence: int
    # Saves the node a read. Left out of a long queue, which would otherwise hold every program.
    submitted: Submitted | None


class Recheck(Struct, frozen=True, tag="recheck"):
    """The node should look whether its attempt is still wanted."""

    tenant: str
    id: str


class RollCall(Struct, frozen=True, tag="roll_call"):
    """Asks a node which attempts it holds."""


class Announce(Struct, frozen=True, tag="announce"):
    """Asks a node to announce itself now if what it offers has changed."""


class Drain(Struct, frozen=True, tag="drain"):
    """Tells a node to take no more work."""


class Held(Struct, frozen=True):
    tenant: str
    id: str
    attempt: int


class Listener(Protocol):
    def consider(self, offer: Offer) -> None: ...
    def recheck(self, tenant: str, workload_id: str) -> None: ...
    def held(self) -> list[Held]: ...
    async def announce_changes(self) -> None: ...
    async def stop_taking_work(self) -> None: ...


_decoder = msgspec.json.Decoder(Offer | Recheck | RollCall | Announce | Drain)


class Dispatch:
    def __init__(self, client: Client) -> None:
        self._client = client

    async def send(self, node_id: str, message: Offer | Recheck) -> None:
        if self._client.is_connected:
            with translating_errors():
                await self._client.publish(subject(PREFIX, node_id), msgspec.json.encode(message))

    async def roll_call(self, node_id: str) -> list[Held] | None:
        """None where the node does not answer."""
        try:
            return msgspec.json.decode(await self._ask(node_id, RollCall()), type=list[Held])
        except (LogUnavailable, ValueError):
            return None

    async def ask_to_announce(self, node_id: str) -> None:
        with suppress(LogUnavailable):
            await self._ask(node_id, Announce())

    async def ask_to_drain(self, node_id: str) -> None:
        await self._ask(node_id, Drain())

    async def _ask(self, node_id: str, question: RollCall | Announce | Drain) -> bytes:
        to = subject(PREFIX, node_id)
        with translating_errors():
            return (await self._client.request(to, msgspec.json.encode(question), timeout=_ANSWER_TIMEOUT_S)).data

    async def listen(self, node_id: str, listener: Listener) -> None:
        async def receive(message: Msg) -> None:
            match _decoder.decode(message.data):
                case Offer() as offer:
                    listener.consider(offer)
                case Recheck(tenant, workload_id):
                    listener.recheck(tenant, workload_id)
                case RollCall():
                    await message.respond(msgspec.json.encode(listener.held()))
                case Drain():
                    await listener.stop_taking_work()
                    await message.respond(b"")
                case Announce():
                    await listener.announce_changes()
                    await message.respond(b"")

        with translating_errors():
            await self._client.subscribe(subject(PREFIX, node_id), cb=receive)
