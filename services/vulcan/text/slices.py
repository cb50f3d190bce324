"""Converts large texts a slice at a time. One call on a whole text would hold the interpreter's lock for too long."""

import base64
from collections.abc import Iterable, Iterator
from typing import AnyStr

_SLICE_CHARACTERS = 256 << 10
# Base64 is decoded in groups of this many characters.
_GROUP_CHARACTERS = 4


def slices_of(whole: AnyStr, size: int = _SLICE_CHARACTERS) -> Iterator[AnyStr]:
    """Return the consecutive slices of a text or of bytes. Each but the last has `size` items."""
    return (whole[start : start + size] for start in range(0, len(whole), size))


def from_base64(slices: Iterable[str]) -> Iterator[bytes]:
    """Yield the bytes of strict base64, whose slices may be cut anywhere. Raise ValueError if it is not base64."""
    undecoded = ""
    for text in slices:
        undecoded += text
        # The last two groups wait for the end, since only the end may have padding.
        ready_groups = max(0, len(undecoded) // _GROUP_CHARACTERS - 2)
        ready = ready_groups * _GROUP_CHARACTERS
        if "=" in undecoded[:ready]:
            raise ValueError("there is padding in the middle of the base64")
        yield base64.b64decode(undecoded[:ready], validate=True)
        undecoded = undecoded[ready:]
    yield base64.b64decode(undecoded, validate=True)


def from_spaced_base64(text: str) -> Iterator[bytes]:
    """Do as `from_base64` does for a whole text, in which line breaks and other white space do not count."""
    return from_base64("".join(piece.split()) for piece in slices_of(text))
