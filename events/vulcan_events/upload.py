"""A file that a tenant has uploaded, for many workloads to name. The aggregate's id is the SHA-256 of its content."""

from datetime import datetime
from typing import ClassVar

from msgspec import Struct

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Blob
from vulcan_events.envelope import Event, Fact


class Stored(Fact, frozen=True):
    """The content was stored. That happens again if it is uploaded after it has expired or been deleted."""

    type: ClassVar[str] = "upload.stored"
    since_format: ClassVar[int] = 2
    blob: Blob


class Deleted(Fact, frozen=True):
    """The tenant has asked for the content to be removed."""

    type: ClassVar[str] = "upload.deleted"
    since_format: ClassVar[int] = 2


class Upload(Struct, frozen=True):
    """The state of an upload. Its blob expires like any other, and no event says so."""

    blob: Blob
    stored_at: datetime
    is_deleted: bool = False


def evolve(upload: Upload | None, event: Event, fact: Fact) -> Upload:
    """Return the upload after a fact, or raise Refused if the fact cannot follow."""
    if isinstance(fact, Stored):
        return Upload(fact.blob, event.time)
    if isinstance(fact, Deleted) and upload and not upload.is_deleted:
        return Upload(upload.blob, upload.stored_at, is_deleted=True)
    raise Refused(f"{fact.type} cannot happen to this upload")


KIND = Kind("upload", evolve)
