"""How much memory the parts of a workflow take, and how much of it a workflow may have.

A *weight* is an estimate in bytes, made from an object's JSON and so the same in every process. It covers the object,
its places in the workflow's indexes, and the text that is held beside it while it is written or read.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from vulcan_events.aggregate import Refused
from vulcan_events.workflow.records import Action, ComputeNode, FailureHandler, Job, Note, Record, UserData

# Every record weighs this much besides its text.
RECORD_BYTES = 500
# This much of a job's parameters is not counted, so that their variables take no room from an ordinary sweep.
_FREE_PARAMETERS_BYTES = 256
# Each priority that is in use has a queue of its own.
PRIORITY_BYTES = 600
# Decoded JSON takes this much for each list or object, and for each value in one.
_CONTAINER_BYTES = 150
_VALUE_BYTES = 48
# No record has more fields than this. Beyond it, names are not shared, and values count twice, because a long list
# is decoded and encoded in one call that holds the interpreter's lock.
_FEW_VALUES = 24
_NAME_BYTES = 250
# One character outside ASCII can make Python store a whole string at four bytes for each, and its UTF-8 too.
_BYTES_PER_ASCII_BYTE = 2
_BYTES_PER_OTHER_BYTE = 6
_SLICE_BYTES = 1 << 16
# These kinds have a field that may be any JSON.
_WITH_FREE_JSON = (Action, ComputeNode, Note, UserData)


class Bounds(NamedTuple):
    """The operator's limits on one workflow. They refuse growth, and never what is already stored."""

    max_bytes: int = 150 << 20
    max_dependencies: int = 2_000_000

    @property
    def max_entry_bytes(self) -> int:
        """The most text that one entry of a definition may be filled to."""
        return self.max_bytes // 8

    @property
    def max_parsed_bytes(self) -> int:
        """The most that the values of one JSON text may weigh. They are held beside the records made from them."""
        return self.max_bytes * 2 // 5

    def too_heavy(self, what: str, most_bytes: int) -> Refused:
        """Return the refusal of something that would weigh more than it may."""
        return Refused(
            f"{what} would take more than {most_bytes} bytes of memory; VULCAN_WORKFLOW_MAX_MB sets that limit"
        )

    def require_bytes(self, weight: int) -> None:
        if weight > self.max_bytes:
            raise self.too_heavy("the workflow", self.max_bytes)

    def require_dependencies(self, count: int) -> None:
        if count > self.max_dependencies:
            raise Refused(
                f"the workflow would have more than {self.max_dependencies} dependencies, with those that follow from"
                " files and user data; VULCAN_WORKFLOW_MAX_DEPENDENCIES sets that limit"
            )

    def require_parsable(self, encoded: bytes) -> None:
        """Refuse JSON with so many values that it must not be decoded."""
        # A short text cannot be too heavy even if each of its bytes opens a list.
        if len(encoded) * _CONTAINER_BYTES <= self.max_parsed_bytes:
            return
        if weigh_values(encoded, self.max_parsed_bytes) > self.max_parsed_bytes:
            raise self.too_heavy("the many values of this JSON", self.max_parsed_bytes)


DEFAULT_BOUNDS = Bounds()


def weigh(record: Record) -> int:
    """Return the weight of a record."""
    encoded = msgspec.json.encode(record)
    weight = RECORD_BYTES + weigh_text(encoded)
    if isinstance(record, _WITH_FREE_JSON):
        weight += weigh_values(encoded)
    elif isinstance(record, FailureHandler):
        weight += weigh_values(record.rules.encode())
    elif isinstance(record, Job):
        if record.sandboxing and record.sandboxing.env:
            # Each variable has a name and a value.
            weight += _CONTAINER_BYTES + 2 * _VALUE_BYTES * len(record.sandboxing.env)
        if record.parameters:
            text_weight = weigh_text(msgspec.json.encode({"parameters": record.parameters}))
            values_weight = _VALUE_BYTES * len(record.parameters)
            weight += values_weight - min(text_weight + values_weight, _FREE_PARAMETERS_BYTES)
    return weight


def weigh_script(script: str | None) -> int:
    """Return the weight of a recovery script, of which each job that is to run it has its own copy."""
    return weigh_text(script.encode()) if script else 0


def weigh_text(encoded: bytes) -> int:
    """Return the weight of a text that is given as UTF-8."""
    if encoded.isascii():
        return len(encoded) * _BYTES_PER_ASCII_BYTE
    return len(encoded) * _BYTES_PER_OTHER_BYTE


def weigh_values(encoded: bytes, enough: float = math.inf) -> int:
    """Return the weight of the objects that decoding this JSON would make, without their text.

    It counts the punctuation outside strings, a slice at a time, and stops once the weight is above `enough`.
    """
    weight = 0
    for punctuation in _outside_strings(encoded):
        weight += _weigh_punctuation(punctuation)
        if weight > enough:
            break
    return weight


def _outside_strings(encoded: bytes) -> Iterator[bytes]:
    """Yield each slice of a JSON text without its strings."""
    is_in_string = False
    carried = b""
    for start in range(0, len(encoded), _SLICE_BYTES):
        text = carried + encoded[start : start + _SLICE_BYTES]
        # Without the escaped backslashes and quotes, every quote opens or closes a string.
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
        # A backslash at the end escapes the first byte of the next slice.
        carried = b"\\" if text.endswith(b"\\") else b""
        parts = text.split(b'"')
        first_outside = 1 if is_in_string else 0
        yield b"".join(parts[first_outside::2])
        quotes = len(parts) - 1
        if quotes % 2:
            is_in_string = not is_in_string


def _weigh_punctuation(text: bytes) -> int:
    objects = text.count(b"{")
    containers = objects + text.count(b"[")
    values = text.count(b",")
    names = text.count(b":")
    # One more object or list may have begun in an earlier slice.
    unshared_names = max(0, names - _FEW_VALUES * (objects + 1))
    values_of_long_lists = max(0, values - _FEW_VALUES * (containers + 1))
    return _CONTAINER_BYTES * containers + _VALUE_BYTES * (values + values_of_long_lists) + _NAME_BYTES * unshared_names
