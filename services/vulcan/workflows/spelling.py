"""Keeps numbers and booleans as they were typed, because `3.10` in a command is not `3.1`.

A parser gives a `Spelled` where a value alone would lose its text. Parameters and variables use that text, and every
other field takes the value.
"""

import math
from typing import Any

import msgspec

Scalar = str | int | float | bool


class Spelled:
    """A number or a boolean, with the text that it was written as."""

    __slots__ = ("text", "value")

    def __init__(self, text: str, value: float) -> None:
        self.text = text
        self.value = value


def spelled(text: str, value: float) -> Spelled | float:
    """Return a number or a boolean by itself if that is how it was written, and otherwise with its text."""
    if text_of(value) == text:
        return value
    return Spelled(text, value)


def read_float(text: str) -> Spelled | float:
    """Serve as a JSON parser's hook for floats."""
    return spelled(text, float(text))


def text_of(value: Scalar | Spelled) -> str:
    """Return a value as it was written."""
    if isinstance(value, Spelled):
        return value.text
    if isinstance(value, bool):
        return "true" if value else "false"
    return str(value)


def as_text(given: object) -> object:
    """Return a number or a boolean as the text that it was written as, and anything else as it is."""
    if isinstance(given, int | float | Spelled):
        return text_of(given)
    return given


def without_spellings(given: object) -> Any:
    """Return a copy of parsed JSON with only the values. Raises ValueError for a number that JSON cannot hold."""
    return msgspec.to_builtins(given, enc_hook=_finite_value)


def _finite_value(number: object) -> float:
    if not isinstance(number, Spelled):
        raise ValueError(f"a value of the type {type(number).__name__} is not JSON")
    if isinstance(number.value, float) and not math.isfinite(number.value):
        raise ValueError(f"{number.text[:80]} is not a finite number; put it in quotes if it is text")
    return number.value
