"""Checks a user's word that must be one of a few."""

from collections.abc import Collection

_MAX_QUOTED_CHARACTERS = 64


class BadChoice(Exception):
    """The word is not one of the valid ones. The message lists them."""


def one_of(what: str, text: str, valid: Collection[str]) -> str:
    """Return the word in `text`, stripped and in lower case, or raise BadChoice. `what` names it in the error."""
    name = text.strip().lower()
    if name not in valid:
        raise BadChoice(f"unknown {what} {text[:_MAX_QUOTED_CHARACTERS]!r}; valid: {', '.join(valid)}")
    return name
