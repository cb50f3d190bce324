"""The orders of a batch, in little memory."""

from collections.abc import Iterator

import msgspec

from vulcan_events.order import Order

_decoder = msgspec.msgpack.Decoder(Order)


class PackedOrders:
    """A list of encoded orders. As objects, a batch's millions of arguments would take ten times its body."""

    def __init__(self) -> None:
        self._packed: list[bytes] = []

    def append(self, order: Order) -> None:
        self._packed.append(msgspec.msgpack.encode(order))

    def __len__(self) -> int:
        return len(self._packed)

    def __iter__(self) -> Iterator[Order]:
        return map(_decoder.decode, self._packed)
