"""Replaces many byte strings with a mask, in time that is linear in the data whatever those strings are.

Where several of the strings match, the one that starts first wins, and of those the longest. A regular expression
gives the same result, but it tries every string at every byte. The usual Aho-Corasick search gives it too, but it
reads the data again after each match, which is quadratic for strings such as "a" and "aaaa...ab".

The strings form a trie. A state is a node of that trie, and it stands for the bytes that are withheld because they
may be the start of a string. When the next byte leads nowhere from a node, those bytes are settled. Each node knows
ahead what is then released, with the masks already in it, and which node stands for the bytes that are still
withheld. So no byte is read twice.
"""

import re
from array import array
from collections import deque
from collections.abc import Collection, Iterator

from vulcan_events.long_work import paced

MASK = b"***"
# This is the root of the trie, and the state in which nothing is withheld.
START = 0
_NO_BYTE = -1
# This much of each string is searched for with `re`, which passes over ordinary data much faster than Python code.
_OPENING_BYTES = 8
# Building lets other tasks run after each step of this many nodes.
_NODES_PER_STEP = 1000
_MATCHES_NOTHING = re.compile(b"(?!)")


class Automaton:
    """The trie of a set of strings. It never changes once built, so streams can share it, each with its own state."""

    def __init__(self) -> None:
        # A secret can make a million nodes, so a node is an index into arrays, and takes 17 bytes.
        # Most nodes have one child, which is the next node. This is the byte that leads to it.
        self._next_byte = array("h", [_NO_BYTE])
        # These are the other children, by `node << 8 | byte`.
        self._branches: dict[int, int] = {}
        # A string ends at each of these nodes.
        self._ends: set[int] = set()
        # After a node has released its bytes, this node stands for those that are still withheld.
        self._fallback = array("i")
        # A node releases `self._released[self._released_from[node] : self._released_to[node]]`.
        self._released = bytearray()
        self._released_from = array("i")
        self._released_to = array("i")
        self._opening = _MATCHES_NOTHING

    @classmethod
    async def of(cls, strings: Collection[bytes]) -> "Automaton":
        """Build an automaton for strings that are not empty. This takes about a microsecond for each of their bytes."""
        automaton = cls()
        async for _ in paced(automaton._build(sorted(strings))):
            pass
        return automaton

    def feed(self, state: int, data: bytes, shown: bytearray) -> int:
        """Add to `shown` all that `data` settles, and return the state after it."""
        # An opening that starts from here on may be cut off by the end of the data.
        tail = len(data) - _OPENING_BYTES + 1
        at = 0
        while at < len(data):
            if state == START and at < tail:
                found = self._opening.search(data, at)
                skip_to = min(found.start(), tail) if found else tail
                shown += data[at:skip_to]
                at = skip_to
            state = self._step(state, data[at], shown)
            at += 1
        # A whole string that no longer one continues need not wait for more data.
        while state in self._ends and self._next_byte[state] == _NO_BYTE:
            state = self._release(state, shown)
        return state

    def finish(self, state: int, shown: bytearray) -> None:
        """Add to `shown` what is still withheld when the data has ended."""
        while state != START:
            state = self._release(state, shown)

    def _step(self, state: int, byte: int, shown: bytearray) -> int:
        """Return the state after one byte, and add to `shown` what that settles."""
        # This is `_child` written out, since it runs for every byte.
        while self._next_byte[state] != byte:
            if child := self._branches.get(state << 8 | byte):
                return child
            if state == START:
                shown.append(byte)
                return START
            state = self._release(state, shown)
        return state + 1

    def _release(self, state: int, shown: bytearray) -> int:
        """Add to `shown` what the node releases, and return its fallback."""
        shown += self._released[self._released_from[state] : self._released_to[state]]
        return self._fallback[state]

    def _child(self, node: int, byte: int) -> int:
        """Return the node that the byte leads to, or START if there is none."""
        if self._next_byte[node] == byte:
            return node + 1
        return self._branches.get(node << 8 | byte, START)

    def _build(self, strings: list[bytes]) -> Iterator[None]:
        """Build from strings that are sorted, and yield after each small step."""
        for string in strings:
            yield from self._insert(string)
        node_count = len(self._next_byte)
        for column in (self._fallback, self._released_from, self._released_to):
            # The zeros get no name, which would hold them in memory until the whole build has ended.
            column.frombytes(bytes(column.itemsize * node_count))
        yield from self._link_all(strings)
        self._opening = _any_opening(strings)

    def _insert(self, string: bytes) -> Iterator[None]:
        """Add a string to the trie: follow the nodes that it shares with others, and append nodes for the rest."""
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

    def _link_all(self, strings: list[bytes]) -> Iterator[None]:
        """Work out what every node releases and falls back to, and yield after each small step."""
        # A node's fallback is found from nodes nearer the root, so all strings advance together, a byte at a time.
        walks = deque(self._link(string) for string in strings)
        while walks:
            for _ in range(_NODES_PER_STEP):
                walk = walks.popleft()
                has_advanced = next(walk, False)
                if has_advanced:
                    walks.append(walk)
                elif not walks:
                    break
            yield

    def _link(self, string: bytes) -> Iterator[bool]:
        """Work out what each node along a string releases and falls back to. Yield True after each node."""
        # What a node releases mostly goes on from what its parent does, so they share one text. A node's part of it
        # starts at the latest mask that stands for a whole string from the root.
        text = bytearray()
        text_start = 0
        # The text is stored from here on. At most, each byte becomes a mask.
        stored_at = len(self._released)
        self._released += bytes(len(string) * len(MASK))
        node = fallback = START
        for byte in string:
            parent_end = len(text)
            parent = node
            node = self._child(parent, byte)
            if node in self._ends:
                # All the withheld bytes are one string, so the node releases a mask and nothing else.
                text += MASK
                text_start = parent_end
                fallback = START
            elif parent == START:
                # A first byte that leads to no string is released as it is.
                text.append(byte)
            else:
                fallback = self._step(fallback, byte, text)
            self._released[stored_at + parent_end : stored_at + len(text)] = text[parent_end:]
            self._released_from[node] = stored_at + text_start
            self._released_to[node] = stored_at + len(text)
            self._fallback[node] = fallback
            yield True


def _any_opening(strings: Collection[bytes]) -> re.Pattern[bytes]:
    """Return a pattern that matches wherever one of the strings starts, and in some other places.

    It is small for any strings, because it only says which bytes may stand at each position of an opening.
    """
    by_length: dict[int, list[bytes]] = {}
    for string in strings:
        opening = string[:_OPENING_BYTES]
        by_length.setdefault(len(opening), []).append(opening)
    if not by_length:
        return _MATCHES_NOTHING
    alternatives = []
    for openings in by_length.values():
        bytes_by_position = zip(*openings, strict=True)
        alternatives.append(b"".join(map(_any_byte_of, bytes_by_position)))
    return re.compile(b"|".join(alternatives))


def _any_byte_of(allowed: Collection[int]) -> bytes:
    """Return the character class that matches these bytes."""
    distinct = bytes(sorted(set(allowed)))
    return b"[" + re.escape(distinct) + b"]"
