"""Parameter sweeps: one entry of a definition stands for many. They are counted and measured before they are made."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import Any, NamedTuple

import msgspec

from vulcan_events.workflow.sizes import Bounds

Value = str | int | float | bool
MAX_ENTRIES = 200_000
_PLACEHOLDER = re.compile(r"\{(?<!\$\{)(\w{1,1024})(?::([<>^]?([0-9]{0,2})(?:\.([0-9]{1,2}))?[a-z%]?))?\}")
_NUMBER = r"-?[0-9]{1,12}(?:\.[0-9]{1,12})?"
_RANGE = re.compile(rf"({_NUMBER}):({_NUMBER})(?::({_NUMBER}))?")
# One search holds the interpreter's lock, so a long text is searched in windows.
_WINDOW_CHARACTERS = 1 << 16


class Listed:
    """The values of a parameter that names each of them."""

    def __init__(self, values: Sequence[Value]) -> None:
        self._values = values
        self.count = len(values)

    def at(self, position: int) -> Value:
        return self._values[position]

    @cached_property
    def mean_characters(self) -> float:
        return sum(len(str(each)) for each in self._values) / self.count


class Range:
    """The values of a parameter from one end to the other, with both. None is made until it is asked for."""

    mean_characters = 1.0

    def __init__(self, first: Decimal, last: Decimal, step: Decimal) -> None:
        if not step or (count := math.floor((last - first) / step) + 1) > MAX_ENTRIES:
            raise ValueError(f"its step is 0, or it has more than {MAX_ENTRIES} values")
        self.count = max(0, count)
        self._first, self._step = first, step
        self._is_whole = all(each.as_tuple().exponent == 0 for each in (first, last, step))

    def at(self, position: int) -> Value:
        value = self._first + self._step * position
        return int(value) if self._is_whole else float(value)


Values = Listed | Range


def parse_parameters(given: Mapping[str, object], bounds: Bounds) -> dict[str, Values]:
    """Raises ValueError, starting with the field's name, or Refused."""
    # A list may be written inside a string, where the limit on a request's values has not seen it.
    bounds.require_parsable("".join(map(_as_json_list, given.values())).encode())
    return {name: _values(name, each) for name, each in given.items()}


def _as_json_list(given: object) -> str:
    """Return the JSON of a list that is written inside a string, or "" for any other value."""
    return given.replace("'", '"') if isinstance(given, str) and given.lstrip().startswith("[") else ""


def _values(name: str, given: object) -> Values:
    values: Values
    try:
        if isinstance(given, str) and (span := _RANGE.fullmatch(given.replace(" ", ""))):
            values = Range(*(Decimal(each or 1) for each in span.groups()))
        elif text := _as_json_list(given):
            values = Listed(msgspec.json.decode(text, type=list[Value]))
        else:
            values = Listed(msgspec.convert(given if isinstance(given, list) else [given], list[Value]))
    except (InvalidOperation, ValueError) as error:
        raise ValueError(f'parameters.{name}: expected a list of values, or a range such as "1:10": {error}') from None
    if not values.count:
        raise ValueError(f"parameters.{name} has no value")
    return values


class _Placeholder(NamedTuple):
    # As it is written, with its braces.
    text: str
    uses: int
    values: Values
    # How many entries in a row have the same value.
    stride: int
    format_spec: str
    mean_characters: float


class Sweep:
    """The entries that one template stands for."""

    def __init__(self, template: Any, swept: Mapping[str, Values], mode: str, shared: Mapping[str, Values]) -> None:
        """A shared parameter that is not swept is filled in if it has one value. Raises ValueError."""
        self._template = template
        self.count, strides = _count(swept, mode)
        self._placeholders: list[_Placeholder] = []
        if not (swept or shared):
            return
        uses = Counter(
            found[0] for text in _texts(template) for found in _search(text) if found[1] in swept or found[1] in shared
        )
        for text, count in uses.items():
            name, format_spec, width, precision = next(_search(text)).groups("")
            values = swept.get(name) or shared[name]
            if name in swept or values.count == 1:
                shortened = min(values.mean_characters, int(precision)) if precision else values.mean_characters
                characters = max(shortened, int(width or 0))
                self._placeholders.append(
                    _Placeholder(text, count, values, strides.get(name, 1), format_spec, characters)
                )

    @property
    def filled_characters(self) -> int:
        """At least about how many characters are filled into all the entries together."""
        return round(self.count * sum(each.uses * each.mean_characters for each in self._placeholders))

    def entries(self, bounds: Bounds) -> Iterator[Any]:
        """Yield each entry, after measuring it. Raises ValueError or Refused."""
        for position in range(self.count):
            texts, characters = {}, 0
            for each in self._placeholders:
                text = _formatted(each.values.at(position // each.stride % each.values.count), each.format_spec)
                characters += each.uses * len(text) * (1 if text.isascii() else 4)
                if characters > bounds.max_entry_bytes:
                    raise bounds.too_heavy("with its parameters filled in, one entry", bounds.max_entry_bytes)
                texts[each.text] = text
            yield _filled(self._template, texts) if texts else self._template


def names_in(text: str) -> set[str]:
    """Return the word after each opening brace."""
    return {name for window in _windows(text) for name in re.findall(r"\{(\w+)", window)}


def _count(swept: Mapping[str, Values], mode: str) -> tuple[int, dict[str, int]]:
    """Return the number of combinations, and each parameter's stride. The last parameter changes fastest."""
    if mode == "zip":
        counts = {each.count for each in swept.values()}
        if len(counts) > 1:
            raise ValueError("parameters: with parameter_mode zip, all need the same number of values")
        return max(counts, default=1), {}
    count, strides = 1, {}
    for name in reversed(list(swept)):
        strides[name] = count
        count *= swept[name].count
        if count > MAX_ENTRIES:
            raise ValueError(f"parameters: more than {MAX_ENTRIES} combinations")
    return count, strides


def _formatted(value: Value, format_spec: str) -> str:
    try:
        return format(value, format_spec)
    except OverflowError as error:
        raise ValueError(f"parameters: {error}") from None


def _texts(template: Any) -> Iterator[str]:
    if isinstance(template, str):
        yield template
    elif isinstance(template, dict | list):
        for each in template.values() if isinstance(template, dict) else template:
            yield from _texts(each)


def _search(text: str) -> Iterator[re.Match[str]]:
    for window in _windows(text) if "{" in text else ():
        yield from _PLACEHOLDER.finditer(window)


def _windows(text: str) -> Iterator[str]:
    """Cut the text just before opening braces, so that no placeholder is cut, nor parted from a dollar sign."""
    start = 0
    while (end := text.find("{", start + _WINDOW_CHARACTERS)) >= 0:
        if text[end - 1] == "$":
            end -= 1
        yield text[start:end]
        start = end
    yield text[start:]


def _filled(template: Any, texts: Mapping[str, str]) -> Any:
    """Only a parameter's own name is replaced, so code keeps its braces, and a shell its ${variables}."""
    if isinstance(template, dict):
        return {name: _filled(each, texts) for name, each in template.items()}
    if isinstance(template, list):
        return [_filled(each, texts) for each in template]
    if isinstance(template, str) and "{" in template:
        return "".join(
            [_PLACEHOLDER.sub(lambda found: texts.get(found[0], found[0]), each) for each in _windows(template)]
        )
    return template
