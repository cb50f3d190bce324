"""Conversions of large texts, a slice at a time. One call on a whole text would hold the interpreter's lock."""

import base64
from collections.abc import Iterable, Iterator
from typing import AnyStr

_SLICE_CHARACTERS = 256 << 10


def slices_of(whole: AnyStr, size: int = _SLICE_CHARACTERS) -> Iterator[AnyStr]:
    return (whole[start : start + size] for start in range(0, len(whole), size))


def from_base64(slices: Iterable[str]) -> Iterator[bytes]:
    """Decode strict base64 that is cut anywhere. Raise ValueError where it is not base64."""
    undecoded = ""
    for each in slices:
        undecoded += each
        # The last group waits, since it alone may have padding.
        ready = max(0, len(undecoded) - 8) // 4 * 4
        if "=" in undecoded[:ready]:
            raise ValueError("there is padding in the middle of the base64")
        yield base64.b64decode(undecoded[:ready], validate=True)
        undecoded = undecoded[ready:]
    yield base64.b64decode(undecoded, validate=True)
