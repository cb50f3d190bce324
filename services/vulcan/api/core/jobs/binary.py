"""Base64 from a worker, with or without padding.

The contract says that output is "base64 encoded if binary", and has no field that says whether it is. Many a word is
valid base64 too. So output that is not marked is decoded only if it stands for bytes that are not text, and does not
itself read as words, a number, a hash or a path.
"""

import base64
import re
from itertools import chain

from vulcan.api.http.errors import BadRequest
from vulcan.text.slices import from_base64, slices_of
from vulcan_events.long_work import paced

_GROUP_CHARACTERS = 4
# One `=` may also end a short word, as in `sum=`.
_SHORTEST_WITH_ONE_PAD = 8
_SAMPLE_CHARACTERS = 1024
# These are what runs of the bytes 0 and 255 become.
_FILLERS = ("AAAA", "//")
# This cuts `parseHTTPReply2` into four words. Random base64 falls into words of about two characters.
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")
_FEWEST_WORDS = 4
_SHORTEST_MEAN_WORD = 3


async def decoded(text: str, field: str) -> bytes:
    """Return the bytes of a field that must be base64, or refuse it."""
    try:
        return await _from_base64(text)
    except ValueError:
        raise BadRequest(f"{field} is not base64") from None


async def unmarked(text: str) -> bytes | None:
    """Return the bytes of output that is evidently base64, and otherwise None."""
    if not _looks_encoded(text):
        return None
    try:
        data = await _from_base64(text)
    except ValueError:
        return None
    return data if _ends_as_encoded(text, data) and not _is_text(data) else None


def _looks_encoded(text: str) -> bool:
    if text.endswith("="):
        return text.endswith("==") or len(text) >= _SHORTEST_WITH_ONE_PAD
    sample = text[:_SAMPLE_CHARACTERS]
    if len(sample) < _GROUP_CHARACTERS or len(set(sample)) == 1:
        return False
    if any(filler in sample for filler in _FILLERS):
        return True
    # Hashes and most ids have letters of one case.
    if sample in (sample.lower(), sample.upper()):
        return False
    words = len(_WORD.findall(sample))
    return words >= _FEWEST_WORDS and len(sample) < words * _SHORTEST_MEAN_WORD


def _ends_as_encoded(text: str, data: bytes) -> bool:
    """Return whether an encoder would end the text so. It leaves the spare bits of the last character at zero."""
    last_group = data[len(data) - len(data) % 3 :]
    return text[-_GROUP_CHARACTERS:].rstrip("=").endswith(base64.b64encode(last_group).decode().rstrip("="))


def _is_text(data: bytes) -> bool:
    try:
        return "\0" not in data.decode()
    except UnicodeDecodeError:
        return False


async def _from_base64(text: str) -> bytes:
    padding = "=" * (-len(text) % _GROUP_CHARACTERS)
    return b"".join([piece async for piece in paced(from_base64(chain(slices_of(text), [padding])))])
