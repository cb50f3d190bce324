"""Turns the cases that the SDK is given into those of a request, and uploads the contents that do not fit in one."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from vulcan.client.errors import NotFound
from vulcan.client.models import Upload
from vulcan.client.programs import Case
from vulcan.client.transport import Request, Transport, file_pieces

_UPLOADS = "/v1/uploads"
# A content goes in the request itself if it is no larger than this, and the request's contents together are not either.
_MAX_INLINE_BYTES = 64 << 10
_MAX_INLINE_TOTAL_BYTES = 1 << 20


async def upload(transport: Transport[Any], content: str | bytes | os.PathLike[str]) -> Upload:
    """Store text, bytes or a file, unless the tenant has that content already."""
    pieces: Callable[[], Iterable[bytes]]
    if isinstance(content, os.PathLike):
        pieces = partial(file_pieces, Path(content))
    else:
        pieces = partial(list, [content.encode() if isinstance(content, str) else content])
    digest = hashlib.sha256()
    size_bytes = 0
    for piece in pieces():
        digest.update(piece)
        size_bytes += len(piece)
    with suppress(NotFound):
        return await transport.json(Upload, Request("GET", f"{_UPLOADS}/{digest.hexdigest()}"))
    headers = {"Content-Type": "application/octet-stream", "Content-Length": str(size_bytes)}
    request = Request("POST", _UPLOADS, headers=headers, content=pieces, is_slow=True, may_repeat=True)
    return await transport.json(Upload, request)


async def request_cases(transport: Transport[Any], cases: Iterable[Case]) -> list[dict[str, Any]]:
    """Return cases as the API takes them."""
    room_bytes = _MAX_INLINE_TOTAL_BYTES
    bodies = []
    for case in cases:
        body = _as_dictionary(case)
        for field in ("input", "expected"):
            content = body.get(field)
            if isinstance(content, str | bytes | os.PathLike):
                text = _small_text(content, min(_MAX_INLINE_BYTES, room_bytes))
                if text is None:
                    content = await upload(transport, content)
                else:
                    body[field] = text
                    room_bytes -= len(text)
            if isinstance(content, Upload):
                del body[field]
                body[f"{field}_upload"] = content.upload_id
        bodies.append(body)
    return bodies


def _as_dictionary(case: Case) -> dict[str, Any]:
    if isinstance(case, Mapping):
        return dict(case)
    if isinstance(case, tuple | list) and len(case) == 2:
        return {"input": case[0], "expected": case[1]}
    raise TypeError(f"a case is a dictionary, or a pair of its input and its expected output, and not {case!r:.80}")


def _small_text(content: str | bytes | os.PathLike[str], max_bytes: int) -> str | None:
    """Return a content as text, or None if it is larger than `max_bytes` or is not UTF-8."""
    if isinstance(content, os.PathLike):
        if Path(content).stat().st_size > max_bytes:
            return None
        content = Path(content).read_bytes()
    if len(content) > max_bytes:
        return None
    with suppress(UnicodeDecodeError):
        return content if isinstance(content, str) else content.decode()
    return None
