"""How bytes appear in events: as text where they are text, else as base64 or a reference to a blob."""

from typing import Annotated

from msgspec import Meta, Struct

# Small enough for a 64-bit column and a JavaScript number, even when many are added up.
Count = Annotated[int, Meta(ge=0, le=2**44)]


class Binary(Struct, frozen=True):
    base64: bytes


Content = str | Binary


class Blob(Struct, frozen=True):
    """An object in the blob store."""

    name: str
    size_bytes: Count
    sha256: str


def to_content(data: bytes) -> Content:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return Binary(data)


def to_bytes(content: Content) -> bytes:
    return content.encode() if isinstance(content, str) else content.base64
