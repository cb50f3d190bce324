"""Keeps secrets out of what a program prints or leaves, wherever the pieces of it happen to be cut.

Each secret has several *forms*: itself, and what it becomes when a program encodes it in a common way. A `Masker`
replaces every form with "***". In a stream, bytes that could be the start of a form are withheld until more arrive.
"""

import base64
import json
from collections.abc import AsyncIterable, AsyncIterator, Callable, Collection, Iterable
from urllib.parse import quote

from vulcan.secrets import http_calls
from vulcan.secrets.mask_automaton import MASK, START, Automaton
from vulcan_events.long_work import paced
from vulcan_events.output import StreamName

# Anything shorter turns up by chance: in other encodings of a secret, and in binary files.
DISTINCT_BYTES = 8
# Masking this much takes a few milliseconds at worst.
_SLICE_BYTES = 8 << 10
_MAX_BYTES_PER_CHARACTER = 4


def forms_of(secret: str) -> set[bytes]:
    """Return the byte strings to mask for a secret: itself and, unless they are short, its lines and encodings."""
    plain = secret.encode()
    if not plain:
        return set()
    if len(plain) < DISTINCT_BYTES:
        return {plain}
    texts = [line.strip() for line in secret.splitlines()]
    texts += [_unquoted(json.dumps(secret)), _unquoted(repr(secret)), quote(secret, safe="")]
    derived = [text.encode() for text in texts]
    derived.append(base64.b64encode(plain).rstrip(b"="))
    return {plain} | {form for form in derived if len(form) >= DISTINCT_BYTES}


def _unquoted(literal: str) -> str:
    return literal[1:-1]


class Masker:
    """The mask for one set of secrets. Its coroutines let other tasks run while they work on large data."""

    def __init__(self, forms: set[bytes], automaton: Automaton | None) -> None:
        self._forms = forms
        # There is no automaton if there is nothing to mask.
        self._automaton = automaton
        self._for_files: Masker | None = None
        # Its memory is proportional to this.
        self.size_bytes = sum(map(len, forms))

    @classmethod
    async def of(cls, secrets: Iterable[str], *, in_urls: bool = False) -> "Masker":
        """Return a masker for the secrets. With `in_urls`, it also masks what they become in an http job's URL."""
        forms: set[bytes] = set()
        async for secret in paced(secrets):
            forms |= forms_of(secret)
            if in_urls and secret:
                async for escaped in paced(http_calls.escaped_forms(secret)):
                    forms.add(escaped.encode())
        return await cls._of_forms(forms)

    def output(self, on_output: Callable[[StreamName, bytes], None]) -> "MaskedOutput":
        """Return a filter for a program's output, which passes the masked output on to `on_output`."""
        return MaskedOutput(self._automaton, on_output)

    async def for_files(self) -> "Masker":
        """Return a masker that leaves short secrets alone, since masking those would damage binary files."""
        if self._for_files is None:
            distinct = {form for form in self._forms if len(form) >= DISTINCT_BYTES}
            if len(distinct) == len(self._forms):
                return self
            self._for_files = await self._of_forms(distinct)
        return self._for_files

    async def whole(self, data: bytes, max_bytes: int | None = None) -> bytes:
        """Mask data that is complete. With `max_bytes`, return only that much of the result, and stop there."""
        if self._automaton is None:
            return data[:max_bytes]
        shown = bytearray()
        # The first slice is not paced. A batch of lines is very many short texts, and pacing costs more than masking.
        state = self._automaton.feed(START, data[:_SLICE_BYTES], shown)
        if len(data) > _SLICE_BYTES:
            async for start in paced(range(_SLICE_BYTES, len(data), _SLICE_BYTES)):
                if max_bytes is not None and len(shown) >= max_bytes:
                    break
                state = self._automaton.feed(state, data[start : start + _SLICE_BYTES], shown)
        self._automaton.finish(state, shown)
        return bytes(memoryview(shown)[:max_bytes])

    async def text(self, text: str, max_characters: int | None = None) -> str:
        """Mask text that is complete. With `max_characters`, return only that much of the result."""
        if self._automaton is None:
            return text[:max_characters]
        max_bytes = None if max_characters is None else _MAX_BYTES_PER_CHARACTER * max_characters
        masked = await self.whole(text.encode(errors="replace"), max_bytes)
        return masked.decode(errors="replace")[:max_characters]

    async def pieces(self, pieces: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
        """Yield the masked form of data that comes in pieces."""
        if self._automaton is None:
            async for piece in pieces:
                yield piece
            return
        state = START
        async for piece in pieces:
            async for start in paced(range(0, len(piece), _SLICE_BYTES)):
                shown = bytearray()
                state = self._automaton.feed(state, piece[start : start + _SLICE_BYTES], shown)
                yield bytes(shown)
        shown = bytearray()
        self._automaton.finish(state, shown)
        yield bytes(shown)

    @classmethod
    async def _of_forms(cls, forms: set[bytes]) -> "Masker":
        automaton = await Automaton.of(forms) if forms else None
        return cls(forms, automaton)


class MaskedOutput:
    """A filter that masks a program's two streams as they are written."""

    def __init__(self, automaton: Automaton | None, on_output: Callable[[StreamName, bytes], None]) -> None:
        self._automaton = automaton
        self._on_output = on_output
        self._states: dict[StreamName, int] = {"stdout": START, "stderr": START}

    def write(self, stream: StreamName, data: bytes) -> None:
        """Pass on all but an ending that could be the start of a secret. The caller keeps each write small."""
        if self._automaton is None:
            self._on_output(stream, data)
            return
        shown = bytearray()
        self._states[stream] = self._automaton.feed(self._states[stream], data, shown)
        if shown:
            self._on_output(stream, bytes(shown))

    def close(self, *, cut_short: bool) -> None:
        """Pass on what was withheld. If the output was cut short, that may be part of a secret, and is masked."""
        for stream, state in self._states.items():
            if self._automaton and state != START:
                shown = bytearray()
                self._automaton.finish(state, shown)
                self._on_output(stream, MASK if cut_short else bytes(shown))
            self._states[stream] = START


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return `name`, changed if need be so that it is not among those taken.

    Masking can make two names equal. The later one then gets "~" and its position among all, counted from 1.
    """
    unused = name
    position = len(taken)
    while unused in taken:
        position += 1
        unused = f"{name}~{position}"
    return unused
