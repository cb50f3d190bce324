"""Parses durations such as PT30M, and memory sizes such as 512m."""

import re

MIB = 1 << 20
GIB = 1 << 30

_AMOUNT = r"([0-9]{1,12}(?:\.[0-9]{1,9})?)"
# Its groups are weeks, days, hours, minutes and seconds. Neither the P nor the T may be the last character.
_DURATION = re.compile(rf"P(?!$)(?:{_AMOUNT}W)?(?:{_AMOUNT}D)?(?:T(?!$)(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?")
_SECONDS_PER_GROUP = (604800, 86400, 3600, 60, 1)
_SIZE = re.compile(rf"{_AMOUNT} ?(?:([kmgt])i?)?b?")
_BYTES_PER_PREFIX = {"": 1, "k": 1 << 10, "m": MIB, "g": GIB, "t": 1 << 40}


def seconds(text: str) -> float:
    """Return the length of an ISO 8601 duration. Raises ValueError."""
    found = _DURATION.fullmatch(text.strip().upper())
    if not found:
        raise ValueError(f"{text[:40]!r} is not an ISO 8601 duration such as PT30M or P1DT2H")
    amounts = found.groups(default="0")
    return sum(float(amount) * unit for amount, unit in zip(amounts, _SECONDS_PER_GROUP, strict=True))


def size_bytes(text: str) -> int:
    """Return a memory size in bytes, where each prefix is a power of 1,024. Raises ValueError."""
    found = _SIZE.fullmatch(text.strip().lower())
    if not found:
        raise ValueError(f"{text[:40]!r} is not a memory size such as 512m or 2g")
    amount, prefix = found.groups(default="")
    return round(float(amount) * _BYTES_PER_PREFIX[prefix])
