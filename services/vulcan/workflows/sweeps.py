"""Parameter sweeps: one entry of a definition stands for many."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

import msgspec

Value = str | int | float | bool
MAX_ENTRIES = 200_000
_PLACEHOLDER = re.compile(r"(?<!\$)\{(\w+)(?::([<>^]?[0-9]{0,2}(?:\.[0-9]{1,2})?[a-z%]?))?\}")
_NUMBER = r"-?[0-9]{1,12}(?:\.[0-9]{1,12})?"
_RANGE = re.compile(rf"({_NUMBER}):({_NUMBER})(?::({_NUMBER}))?")


def combinations(parameters: Mapping[str, object], mode: str) -> Iterator[dict[str, Value]]:
    """Raises ValueError, starting with the field's name."""
    values = {name: _values(name, given) for name, given in parameters.items()}
    lengths = [len(each) for each in values.values()]
    if mode == "zip" and len(set(lengths)) > 1:
        raise ValueError("parameters: with parameter_mode zip, all need the same number of values")
    if mode != "zip" and math.prod(lengths) > MAX_ENTRIES:
        raise ValueError(f"parameters: more than {MAX_ENTRIES} combinations")
    rows = zip(*values.values(), strict=True) if mode == "zip" and values else itertools.product(*values.values())
    return (dict(zip(values, row, strict=True)) for row in rows)


def filled(template: Any, values: Mapping[str, Value]) -> Any:
    """Only a parameter's own name is replaced, so code keeps its braces, and a shell its ${variables}."""
    if isinstance(template, dict):
        return {name: filled(each, values) for name, each in template.items()}
    if isinstance(template, list):
        return [filled(each, values) for each in template]
    if isinstance(template, str) and values:
        return _PLACEHOLDER.sub(
            lambda found: format(values[found[1]], found[2] or "") if found[1] in values else found[0], template
        )
    return template


def _values(name: str, given: object) -> list[Value]:
    try:
        if isinstance(given, str) and (span := _RANGE.fullmatch(given.replace(" ", ""))):
            values = _range(*(Decimal(each or 1) for each in span.groups()))
        elif isinstance(given, str) and given.lstrip().startswith("["):
            values = msgspec.json.decode(given.replace("'", '"'), type=list[Value])
        else:
            values = msgspec.convert(given if isinstance(given, list) else [given], list[Value])
    except (InvalidOperation, ValueError) as error:
        raise ValueError(f'parameters.{name}: expected a list of values, or a range such as "1:10": {error}') from None
    if not values:
        raise ValueError(f"parameters.{name} has no value")
    return values


def _range(first: Decimal, last: Decimal, step: Decimal) -> list[Value]:
    """Both ends are included."""
    if not step or (count := math.floor((last - first) / step) + 1) > MAX_ENTRIES:
        raise ValueError(f"its step is 0, or it has more than {MAX_ENTRIES} values")
    whole = all(each.as_tuple().exponent == 0 for each in (first, last, step))
    return [int(first + step * at) if whole else float(first + step * at) for at in range(count)]
