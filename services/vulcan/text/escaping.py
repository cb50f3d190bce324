"""Writes the control characters in a user's text as escapes, so that the text cannot steer a terminal."""

import re

# These are DEL, the C1 controls, the line and paragraph separators, and the marks that change the direction of text.
_BEYOND_C0 = r"\x7f-\x9f\u2028\u2029\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069"
_SURROGATES = r"\ud800-\udfff"
_UNSAFE_IN_A_LINE = re.compile(rf"[\x00-\x1f{_BEYOND_C0}{_SURROGATES}]")
_UNSAFE_IN_A_MESSAGE = re.compile(rf"[\x00-\x08\x0b-\x1f{_BEYOND_C0}{_SURROGATES}]")
# JSON's own rules already escape the C0 controls.
_UNSAFE_IN_JSON = re.compile(f"[{_BEYOND_C0}]")
# Python's "surrogateescape" turns a byte that is not UTF-8 into this code point plus the byte.
_ESCAPED_BYTES_START = 0xDC00


def printable(text: str) -> str:
    """Return the text as one line, with each control character written as its escape."""
    return _UNSAFE_IN_A_LINE.sub(_escape, text)


def printable_message(text: str) -> str:
    """Return the text with each control character written as its escape, except for line feeds and tabs."""
    return _UNSAFE_IN_A_MESSAGE.sub(_escape, text)


def printable_json(encoded: bytes) -> bytes:
    """Return JSON of the same value, in which every control character is an escape."""
    return _UNSAFE_IN_JSON.sub(_escape_for_json, encoded.decode()).encode()


def _escape_for_json(found: re.Match[str]) -> str:
    return f"\\u{ord(found[0]):04x}"


def _escape(found: re.Match[str]) -> str:
    """Return the escape that Python writes for a character, or for the byte that it stands for."""
    byte = ord(found[0]) - _ESCAPED_BYTES_START
    if 0x80 <= byte <= 0xFF:
        return f"\\x{byte:02x}"
    quoted = ascii(found[0])
    return quoted[1:-1]
