"""Saves the events, the output and the blobs to one file, and restores them from it.

The file is a ZIP archive with JetStream's own snapshot of each stream, and a manifest with each stream's settings and
state. A snapshot preserves every sequence number.
"""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from vulcan_events.log import blobs
from vulcan_events.log.connection import Client
from vulcan_events.log.errors import LogUnavailable, translating_errors
from vulcan_events.log.layout import BOOKMARKS, EVENTS, OUTPUT
from vulcan_events.log.stream import Stream, check_answer

# The events are saved first. On a running system, all that they refer to is then in the two later snapshots.
STREAMS = (EVENTS, OUTPUT, f"OBJ_{blobs.BUCKET}")
_MANIFEST = "vulcan-backup.json"
_FORMAT = 1
_PIECE_BYTES = 128 << 10
_PIECE_TIMEOUT_S = 60
_FINISH_TIMEOUT_S = 3600
# The status of the empty message that ends a whole snapshot.
_COMPLETE = "204"
_MAX_QUOTED_BYTES = 200


class BadBackup(Exception):
    """The file is not a whole backup that this release can read, or the log is not empty."""


async def back_up(client: Client, path: Path, progress: Callable[[str], None]) -> None:
    """Write a backup, which appears at `path` only once it is whole. `progress` gets a line for each stream."""
    unfinished = path.with_name(f"{path.name}.unfinished")
    unfinished.touch(0o600)
    try:
        with zipfile.ZipFile(unfinished, "w") as archive:
            streams = {name: await _snapshot(Stream(client, name), archive, progress) for name in STREAMS}
            archive.writestr(_MANIFEST, json.dumps({"format": _FORMAT, "streams": streams}))
        with unfinished.open("rb") as written:
            os.fsync(written.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


async def restore(client: Client, path: Path, replicas: int, progress: Callable[[str], None]) -> None:
    """Restore a backup into a NATS that holds no events. Nothing is changed unless the whole file is sound."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != _FORMAT:
                raise BadBackup(f"{path} has format {manifest['format']}, and this release reads {_FORMAT}")
            if damaged := archive.testzip():
                raise BadBackup(f"{path} is damaged in {damaged}")
            await _delete_empty_log(client)
            # The events go last, so that a restore which was cut short holds no history, and can be repeated.
            for name in reversed(STREAMS):
                described = manifest["streams"][name]
                described["config"]["num_replicas"] = replicas
                progress(f"Restoring {described['state']['messages']} messages of {name}")
                await _upload(Stream(client, name), described, archive)
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise BadBackup(f"{path} is not a whole Vulcan backup: {error}") from error


async def _snapshot(stream: Stream, archive: zipfile.ZipFile, progress: Callable[[str], None]) -> dict[str, Any]:
    """Write a stream's snapshot into the archive, and return the stream's entry for the manifest."""
    with translating_errors(), archive.open(stream.name, "w", force_zip64=True) as member:
        inbox = await stream.client.subscribe(stream.client.new_inbox())
        request = {"deliver_subject": inbox.subject, "no_consumers": True, "chunk_size": _PIECE_BYTES}
        described = await stream.describe("STREAM.SNAPSHOT", request)
        progress(f"Saving {described['state']['messages']} messages of {stream.name}")
        while True:
            piece = await inbox.next_msg(_PIECE_TIMEOUT_S)
            if not piece.data:
                break
            member.write(piece.data)
            # The server waits for these acknowledgements before it sends much more.
            if piece.reply:
                await piece.respond(b"")
        await inbox.unsubscribe()
    if piece.headers and piece.headers.get("Status", _COMPLETE) != _COMPLETE:
        raise LogUnavailable(f"the snapshot of {stream.name} broke off: {piece.headers}")
    return {"config": described["config"], "state": described["state"]}


async def _delete_empty_log(client: Client) -> None:
    """Delete the streams that a restore replaces, and the bookmarks. Raise BadBackup if there are any events."""
    streams = [Stream(client, name) for name in (*STREAMS, BOOKMARKS)]
    present = [stream for stream in streams if await stream.exists()]
    for stream in present:
        if stream.name == EVENTS and (await stream.info()).messages:
            raise BadBackup("this log already holds events; restore into a new data directory or an empty NATS")
    for stream in present:
        await stream.call("STREAM.DELETE")


async def _upload(stream: Stream, described: dict[str, Any], archive: zipfile.ZipFile) -> None:
    """Create a stream from its snapshot in the archive and its entry in the manifest."""
    to = (await stream.describe("STREAM.RESTORE", described))["deliver_subject"]
    with translating_errors(), archive.open(stream.name) as member:
        while piece := member.read(_PIECE_BYTES):
            # The server answers a piece that it accepts with an empty message.
            answer = await stream.client.request(to, piece, timeout=_PIECE_TIMEOUT_S)
            if answer.data:
                raise LogUnavailable(f"NATS refused a part of {stream.name}: {answer.data[:_MAX_QUOTED_BYTES]!r}")
        # An empty message ends the upload, and is answered when the stream has been restored.
        answer = await stream.client.request(to, b"", timeout=_FINISH_TIMEOUT_S)
        check_answer(answer.data)
