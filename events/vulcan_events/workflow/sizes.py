"""How much memory the parts of a workflow take, and how much of it a workflow may have.

A *weight* is an estimate in bytes, made from an object's JSON and so the same in every process. It covers the object,
its places in the workflow's indexes, and the text that is held beside it while it is written or read.
"""

from typing import NamedTuple

import msgspec

from vulcan_events.aggregate import Refused
from vulcan_events.workflow.records import Action, ComputeNode, FailureHandler, Job, Note, Record, UserData

RECORD_BYTES = 500
# Each priority that is in use has a queue of its own.
PRIORITY_BYTES = 600
_CONTAINER_BYTES, _VALUE_BYTES = 150, 48
# No record has more fields than this. Beyond it, names are not shared, and values count twice, because a long list
# is decoded and encoded in one call that holds the interpreter's lock.
_FEW_VALUES, _NAME_BYTES = 24, 250
_SLICE_BYTES = 1 << 16
_HOLDING_JSON = (Action, ComputeNode, Note, UserData)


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
        if len(encoded) * _CONTAINER_BYTES <= self.max_parsed_bytes:
            return
        if weigh_values(encoded, self.max_parsed_bytes) > self.max_parsed_bytes:
            raise self.too_heavy("the many values of this JSON", self.max_parsed_bytes)


DEFAULT_BOUNDS = Bounds()


def weigh(record: Record) -> int:
    encoded = msgspec.json.encode(record)
    weight = RECORD_BYTES + weigh_text(encoded)
    if isinstance(record, _HOLDING_JSON):
        weight += weigh_values(encoded)
    elif isinstance(record, FailureHandler):
        weight += weigh_values(record.rules.encode())
    elif isinstance(record, Job) and record.sandboxing and record.sandboxing.env:
        weight += _CONTAINER_BYTES + 2 * _VALUE_BYTES * len(record.sandboxing.env)
    return weight


def weigh_script(script: str | None) -> int:
    """Return the weight of a recovery script, of which each job that is to run it has its own copy."""
    return weigh_text(script.encode()) if script else 0


def weigh_text(encoded: bytes) -> int:
    """One character outside ASCII can make Python keep a whole string at four bytes for each, and its UTF-8 too."""
    return len(encoded) * (2 if encoded.isascii() else 6)


def weigh_values(encoded: bytes, enough: float = float("inf")) -> int:
    """Return the weight of the objects that decoding this JSON would make, without their text.

    It counts the punctuation outside strings, a slice at a time, and stops once the weight is above `enough`.
    """
    weight, is_in_string, carried = 0, False, b""
    for start in range(0, len(encoded), _SLICE_BYTES):
        text = (carried + encoded[start : start + _SLICE_BYTES]).replace(b"\\\\", b"").replace(b'\\"', b"")
        # A backslash at the end escapes the first byte of the next slice.
        carried = b"\\" if text.endswith(b"\\") else b""
        parts = text.split(b'"')
        outside = b"".join(parts[1::2] if is_in_string else parts[::2])
        if len(parts) % 2 == 0:
            is_in_string = not is_in_string
        objects, lists, values = outside.count(b"{"), outside.count(b"["), outside.count(b",")
        weight += _CONTAINER_BYTES * (objects + lists) + _VALUE_BYTES * values
        # One more of each may have begun in an earlier slice.
        weight += _NAME_BYTES * max(0, outside.count(b":") - _FEW_VALUES * (objects + 1))
        weight += _VALUE_BYTES * max(0, values - _FEW_VALUES * (objects + lists + 1))
        if weight > enough:
            break
    return weight
