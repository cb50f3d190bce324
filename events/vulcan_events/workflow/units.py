"""Durations such as PT30M, and memory sizes such as 512m."""

import re

_AMOUNT = r"([0-9]{1,12}(?:\.[0-9]{1,9})?)"
_DURATION = re.compile(rf"P(?!$)(?:{_AMOUNT}W)?(?:{_AMOUNT}D)?(?:T(?!$)(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?")
_SECONDS = (604800, 86400, 3600, 60, 1)
_SIZE = re.compile(rf"{_AMOUNT} ?(?:([kmgt])i?)?b?")


def seconds(text: str) -> float:
    if not (parts := _DURATION.fullmatch(text.strip().upper())):
        raise ValueError(f"{text[:40]!r} is not an ISO 8601 duration such as PT30M or P1DT2H")
    return sum(float(amount or 0) * unit for amount, unit in zip(parts.groups(), _SECONDS, strict=True))


def size_bytes(text: str) -> int:
    if not (parts := _SIZE.fullmatch(text.strip().lower())):
        raise ValueError(f"{text[:40]!r} is not a memory size such as 512m or 2g")
    return round(float(parts[1]) * (1 << 10 * " kmgt".index(parts[2] or " ")))
