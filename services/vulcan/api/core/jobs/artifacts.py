"""The files that a worker hands in with a remote job's result.

A file either comes with its content, or is only announced with its size and uploaded later. The blob of an announced
file has a name from the start, and no hash.
"""

import hashlib
import posixpath
from typing import NamedTuple

from vulcan.api.core.jobs import binary, wire
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.secrets.masking import Masker
from vulcan_events.content import Blob
from vulcan_events.log import Log
from vulcan_events.log.stream import subject
from vulcan_events.long_work import paced
from vulcan_events.workload import MAX_ARTIFACT_PATH_BYTES, MAX_ARTIFACTS, Artifact, Workload

# This bounds a path before it is normalised.
_MAX_GIVEN_PATH_CHARACTERS = 4096
_SIGNATURE_CHARACTERS = 40


class File(NamedTuple):
    size_bytes: int
    # This is None for a file that is only announced.
    content: bytes | None


async def checked(given: list[wire.FileArtifact], masker: Masker, max_bytes: int) -> dict[str, File]:
    """Return the files by the paths that they will have, or refuse them."""
    if len(given) > MAX_ARTIFACTS or sum(_size_bytes(file) for file in given) > max_bytes:
        raise ApiError(413, f"artifacts.files: at most {MAX_ARTIFACTS} files of {max_bytes} bytes in all are kept")
    if any(file.content is None and file.size is None for file in given):
        raise BadRequest("artifacts.files: a file needs `content`, or a `size` to be uploaded")
    files = {await _checked_path(file, masker): await _decoded(file) async for file in paced(given)}
    if len(files) < len(given):
        raise BadRequest("artifacts.files: two files have the same name")
    return files


async def store(
    log: Log, job: Workload, files: dict[str, File], masker: Masker, stored: list[Blob]
) -> tuple[Artifact, ...]:
    """Store the files that have content, adding each blob to `stored`, and name a blob for each of the others."""
    artifacts = []
    for path, file in files.items():
        if file.content is None and file.size_bytes:
            blob = _announced_blob(job, path, file.size_bytes)
        else:
            file_masker = await masker.for_files()
            blob = await log.blobs.put(job.tenant, await file_masker.whole(file.content or b""))
            stored.append(blob)
        artifacts.append(Artifact(path, blob))
    return tuple(artifacts)


def announced(job: Workload) -> list[Artifact]:
    """Return a finished job's artifacts that came without their content."""
    return [artifact for artifact in job.result.artifacts if not artifact.blob.sha256]


def signature(job: Workload, path: str) -> str:
    """Return the signature that lets a file be uploaded. It is derived, so a repeated request gets the same one."""
    lease_hash = job.lease.sha256 if job.lease else None
    return hashlib.sha256(f"{lease_hash} {path}".encode()).hexdigest()[:_SIGNATURE_CHARACTERS]


def _announced_blob(job: Workload, path: str, size_bytes: int) -> Blob:
    digest = hashlib.sha256(signature(job, path).encode()).hexdigest()
    return Blob(subject("tenant", job.tenant, digest), size_bytes, sha256="")


def _size_bytes(file: wire.FileArtifact) -> int:
    if file.content:
        characters = len(file.content) - file.content[-2:].count("=")
        return characters * 3 // 4
    return file.size or 0


async def _decoded(file: wire.FileArtifact) -> File:
    if file.content is None:
        return File(file.size or 0, None)
    content = await binary.decoded(file.content, "artifacts.files: `content`")
    return File(len(content), content)


def _given_path(file: wire.FileArtifact) -> str:
    if file.path and not posixpath.isabs(file.path):
        return file.path
    # A path on the worker's own disk means nothing here.
    return file.name or posixpath.basename(file.path)


async def _checked_path(file: wire.FileArtifact, masker: Masker) -> str:
    masked = await masker.text(_given_path(file), _MAX_GIVEN_PATH_CHARACTERS + 1)
    path = posixpath.normpath(masked)
    is_too_long = len(masked) > _MAX_GIVEN_PATH_CHARACTERS or len(path.encode()) > MAX_ARTIFACT_PATH_BYTES
    first_part = path.partition("/")[0]
    if is_too_long or first_part in ("", ".", "..") or "\0" in path:
        raise BadRequest(
            f"artifacts.files: {masked[:80]!r} is not a relative path of at most {MAX_ARTIFACT_PATH_BYTES} bytes"
        )
    return path
