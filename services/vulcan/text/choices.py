"""A user's word that must be one of a few."""

from collections.abc import Collection


class BadChoice(Exception):
    pass


def one_of(what: str, text: str, valid: Collection[str]) -> str:
    if (name := text.strip().lower()) not in valid:
        raise BadChoice(f"unknown {what} {text[:64]!r}; valid: {', '.join(valid)}")
    return name
