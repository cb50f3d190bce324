"""Replaces many byte strings with a mask, in time that is linear in the data whatever those strings are.

Where several of the strings match, the one that starts first wins, and of those the longest. A regular expression
gives the same result, but it tries every string at every byte. The usual Aho-Corasick search gives it too, but it
reads the data again after each match, which is quadratic for strings such as "a" and "aaaa...ab".

The strings form a trie. A state is a node of that trie, and it stands for the bytes that are held back because they
may be the start of a string. When the next byte leads nowhere from a node, those bytes are settled. Each node knows
ahead what is then released, with the masks already in it, and which node stands for the bytes that are still held.
So no byte is read twice.
"""

import re
from array import array
from collections import deque
from collections.abc import Collection, Iterator

from vulcan_events.long_work import paced

MASK = b"***"
# The state in which nothing is held back.
START = 0
_NO_BYTE = -1
# This much of each string is searched for with `re`, which passes over ordinary data much faster than Python code.
_OPENING_BYTES = 8
_NODES_PER_STEP = 1000


class Automaton:
    """It does not change once it is built, so any number of streams can share it. Each keeps its own state."""

    def __init__(self) -> None:
        # A secret can make a million nodes, so a node is an index into arrays, and takes 17 bytes.
        # Most nodes have one child, which is the next node. This is the byte that leads to it.
        self._next_byte = array("h", [_NO_BYTE])
        # The other children, by `node << 8 | byte`.
        self._branches: dict[int, int] = {}
        # The nodes at which a string ends.
        self._ends: set[int] = set()
        self._fallback = array("i")
        # A node releases `self._released[self._released_from[node] : self._released_to[node]]`.
        self._released = bytearray()
        self._released_from = array("i")
        self._released_to = array("i")
        self._opening = re.compile(b"(?!)")

    @classmethod
    async def of(cls, strings: Collection[bytes]) -> "Automaton":
        """Build one for strings that are not empty. This takes about a microsecond for each of their bytes."""
        automaton = cls()
        async for _ in paced(automaton._build(sorted(strings))):
            pass
        return automaton

    def feed(self, state: int, data: bytes, shown: bytearray) -> int:
        """Add to `shown` all that `data` settles, and return the state after it."""
        # An opening that starts from here on may be cut off by the end of the data.
        at, tail = 0, len(data) - _OPENING_BYTES + 1
        while at < len(data):
            if state == START and at < tail:
                found = self._opening.search(data, at)
                skip_to = min(found.start(), tail) if found else tail
                shown += data[at:skip_to]
                at = skip_to
            state = self._step(state, data[at], shown)
            at += 1
        while state in self._ends and self._next_byte[state] == _NO_BYTE:
            state = self._release(state, shown)
        return state

    def finish(self, state: int, shown: bytearray) -> None:
        """Add to `shown` what is still held when the data has ended."""
        while state != START:
            state = self._release(state, shown)

    def _step(self, state: int, byte: int, shown: bytearray) -> int:
        while self._next_byte[state] != byte:
            if child := self._branches.get(state << 8 | byte):
                return child
            if state == START:
                shown.append(byte)
                return START
            state = self._release(state, shown)
        return state + 1

    def _release(self, state: int, shown: bytearray) -> int:
        shown += self._released[self._released_from[state] : self._released_to[state]]
        return self._fallback[state]

    def _child(self, node: int, byte: int) -> int:
        """Return the node that the byte leads to, or START if there is none."""
        return node + 1 if self._next_byte[node] == byte else self._branches.get(node << 8 | byte, START)

    def _build(self, strings: list[bytes]) -> Iterator[None]:
        """Build from strings that are sorted, and yield after each small step."""
        for string in strings:
            yield from self._insert(string)
        for column in (self._fallback, self._released_from, self._released_to):
            column.frombytes(bytes(column.itemsize * len(self._next_byte)))
        # A node's fallback is found from nodes nearer the root, so all strings advance together, a byte at a time.
        walks = deque(self._link(string) for string in strings)
        while walks:
            for _ in range(_NODES_PER_STEP):
                walk = walks.popleft()
                if next(walk, False):
                    walks.append(walk)
                elif not walks:
                    break
            yield
        self._opening = _any_opening(strings)

    def _insert(self, string: bytes) -> Iterator[None]:
        node = START
        for depth, byte in enumerate(string):
            if depth % _NODES_PER_STEP == 0:
                yield
            if child := self._child(node, byte):
                node = child
                continue
            # The strings are sorted, so a node that has no child yet is the last one.
            if self._next_byte[node] == _NO_BYTE:
                self._next_byte[node] = byte
            else:
                self._branches[node << 8 | byte] = len(self._next_byte)
            for start in range(depth + 1, len(string), _NODES_PER_STEP):
                self._next_byte.extend(string[start : start + _NODES_PER_STEP])
                yield
            self._next_byte.append(_NO_BYTE)
            break
        self._ends.add(len(self._next_byte) - 1)

    def _link(self, string: bytes) -> Iterator[bool]:
        """Work out what each node along a string releases and falls back to. Yield True after each node."""
        # What a node releases mostly goes on from what its parent does, so they share one text.
        text, text_start = bytearray(), 0
        place = len(self._released)
        self._released += bytes(len(string) * len(MASK))
        node = fallback = START
        for byte in string:
            known = len(text)
            parent, node = node, self._child(node, byte)
            if node in self._ends:
                text += MASK
                text_start, fallback = known, START
            elif parent == START:
                text.append(byte)
            else:
                fallback = self._step(fallback, byte, text)
            self._released[place + known : place + len(text)] = text[known:]
            self._released_from[node] = place + text_start
            self._released_to[node] = place + len(text)
            self._fallback[node] = fallback
            yield True


def _any_opening(strings: Collection[bytes]) -> re.Pattern[bytes]:
    """Match wherever one of the strings starts, and in some other places. The pattern is small for any strings."""
    by_length: dict[int, list[bytes]] = {}
    for string in strings:
        opening = string[:_OPENING_BYTES]
        by_length.setdefault(len(opening), []).append(opening)
    patterns = []
    for openings in by_length.values():
        columns = zip(*openings, strict=True)
        patterns.append(b"".join(b"[%s]" % re.escape(bytes(sorted(set(column)))) for column in columns))
    return re.compile(b"|".join(patterns) or b"(?!)")
