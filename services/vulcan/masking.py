"""Keeps secrets out of what a program prints, wherever the pieces of its output happen to be cut."""

import base64
import json
import re
from collections.abc import Callable, Iterable
from urllib.parse import quote

from vulcan_events.output import StreamName

MASK = b"***"
# Anything shorter turns up by chance: in other encodings of a secret, and in binary files.
DISTINCT_BYTES = 8


def _forms(secret: str) -> set[bytes]:
    """The secret, and what it becomes by the usual accidents."""
    derived = {
        *map(str.strip, secret.splitlines()),
        json.dumps(secret)[1:-1],
        repr(secret)[1:-1],
        quote(secret, safe=""),
    }
    encoded = {form.encode() for form in derived} | {base64.b64encode(secret.encode()).rstrip(b"=")}
    distinct = len(secret.encode()) >= DISTINCT_BYTES
    return {secret.encode(), *(form for form in encoded if distinct and len(form) >= DISTINCT_BYTES)} - {b""}


def _any_of(forms: Iterable[bytes]) -> re.Pattern[bytes]:
    return re.compile(b"|".join(map(re.escape, sorted(forms, key=len, reverse=True))) or b"(?!)")


class Masker:
    def __init__(self, secrets: Iterable[str], on_output: Callable[[StreamName, bytes], None]) -> None:
        self._on_output = on_output
        self._forms = {form for secret in secrets for form in _forms(secret)}
        self._held: dict[StreamName, bytes] = {"stdout": b"", "stderr": b""}
        self._pattern = _any_of(self._forms)

    def write(self, stream: StreamName, data: bytes) -> None:
        """Holds back only an ending that could be the start of a secret."""
        if not self._forms:
            self._on_output(stream, data)
            return
        data, shown, done = self._held[stream] + data, bytearray(), 0
        unsure = self._unsure_from(data, 0)
        for found in self._pattern.finditer(data):
            if found.start() >= unsure:
                break
            shown += data[done : found.start()] + MASK
            done = found.end()
            if done > unsure:
                unsure = self._unsure_from(data, done)
        self._held[stream] = data[unsure:]
        if shown := shown + data[done:unsure]:
            self._on_output(stream, bytes(shown))

    def close(self, *, cut_short: bool) -> None:
        """Output that was cut may have been cut in the middle of a secret."""
        for stream, held in self._held.items():
            if held:
                self._on_output(stream, MASK if cut_short else self._pattern.sub(MASK, held))
            self._held[stream] = b""

    def whole(self, data: bytes) -> bytes:
        return self._pattern.sub(MASK, data) if self._forms else data

    def text(self, text: str) -> str:
        return self.whole(text.encode(errors="replace")).decode(errors="replace") if self._forms else text

    def file(self, content: bytes) -> bytes:
        distinct = [form for form in self._forms if len(form) >= DISTINCT_BYTES]
        return _any_of(distinct).sub(MASK, content) if distinct else content

    def _unsure_from(self, data: bytes, start: int) -> int:
        earliest = len(data)
        for form in self._forms:
            at = data.find(form[:1], max(start, len(data) - len(form) + 1), earliest)
            while at >= 0 and not form.startswith(memoryview(data)[at:]):
                at = data.find(form[:1], at + 1, earliest)
            earliest = earliest if at < 0 else at
        return earliest
