"""How bytes appear in events: as text where they are text, else as base64 or a reference to a blob."""

from typing import Annotated

from msgspec import Meta, Struct

# The bound keeps even a sum of many counts within a 64-bit column and a JavaScript number.
Count = Annotated[int, Meta(ge=0, le=2**44)]


class Binary(Struct, frozen=True):
    """Bytes that are not valid UTF-8."""

    # msgspec encodes these to base64 when it writes JSON, and decodes them when it reads.
    base64: bytes


Content = str | Binary


class Blob(Struct, frozen=True):
    """An object in the blob store."""

    name: str
    size_bytes: Count
    # This is empty for a blob that was named before its content was known.
    sha256: str


def to_content(data: bytes) -> Content:
    """Return the data as text if it is valid UTF-8, and otherwise as Binary."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return Binary(data)


def to_bytes(content: Content) -> bytes:
    """Return the exact bytes that `to_content` was given."""
    return content.encode() if isinstance(content, str) else content.base64
