"""The log, output and blobs as one file, by JetStream's own snapshots, which keep every sequence number."""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from vulcan_events.log import BOOKMARKS, EVENTS, OUTPUT, blobs
from vulcan_events.log.connection import Client
from vulcan_events.log.errors import LogUnavailable, translating_errors
from vulcan_events.log.stream import Stream, check_answer

# Events first: on a running system, all that they refer to is then in the later two.
STREAMS = (EVENTS, OUTPUT, f"OBJ_{blobs.BUCKET}")
_MANIFEST = "vulcan-backup.json"
_FORMAT = 1
_PIECE_BYTES = 128 << 10
_PIECE_TIMEOUT_S = 60
_FINISH_TIMEOUT_S = 3600


class BadBackup(Exception):
    pass


async def back_up(client: Client, path: Path, progress: Callable[[str], None]) -> None:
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
    """Into a NATS that holds no events. Changes nothing unless the whole file is sound."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != _FORMAT:
                raise BadBackup(f"{path} has format {manifest['format']}, and this release reads {_FORMAT}")
            if damaged := archive.testzip():
                raise BadBackup(f"{path} is damaged in {damaged}")
            await _make_way(client)
            # Events last: a restore that was cut short then holds no history, and can be repeated.
            for name in reversed(STREAMS):
                described = manifest["streams"][name]
                described["config"]["num_replicas"] = replicas
                progress(f"Restoring {described['state']['messages']} messages of {name}")
                await _upload(Stream(client, name), described, archive)
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise BadBackup(f"{path} is not a whole Vulcan backup: {error}") from error


async def _snapshot(stream: Stream, archive: zipfile.ZipFile, progress: Callable[[str], None]) -> dict[str, Any]:
    with translating_errors(), archive.open(stream.name, "w", force_zip64=True) as member:
        inbox = await stream.client.subscribe(stream.client.new_inbox())
        request = {"deliver_subject": inbox.subject, "no_consumers": True, "chunk_size": _PIECE_BYTES}
        described = await stream.describe("STREAM.SNAPSHOT", request)
        progress(f"Saving {described['state']['messages']} messages of {stream.name}")
        while (piece := await inbox.next_msg(_PIECE_TIMEOUT_S)).data:
            member.write(piece.data)
            if piece.reply:
                await piece.respond(b"")
        await inbox.unsubscribe()
    if (piece.headers or {}).get("Status", "204") != "204":
        raise LogUnavailable(f"the snapshot of {stream.name} broke off: {piece.headers}")
    return {"config": described["config"], "state": described["state"]}


async def _make_way(client: Client) -> None:
    present = [stream for name in (*STREAMS, BOOKMARKS) if await (stream := Stream(client, name)).exists()]
    for stream in present:
        if stream.name == EVENTS and (await stream.info()).messages:
            raise BadBackup("this log already holds events; restore into a new data directory or an empty NATS")
    for stream in present:
        await stream.call("STREAM.DELETE")


async def _upload(stream: Stream, described: dict[str, Any], archive: zipfile.ZipFile) -> None:
    to = (await stream.describe("STREAM.RESTORE", described))["deliver_subject"]
    with translating_errors(), archive.open(stream.name) as member:
        while piece := member.read(_PIECE_BYTES):
            if refusal := (await stream.client.request(to, piece, timeout=_PIECE_TIMEOUT_S)).data:
                raise LogUnavailable(f"NATS refused a part of {stream.name}: {refusal[:200]!r}")
        check_answer((await stream.client.request(to, b"", timeout=_FINISH_TIMEOUT_S)).data)
