"""Parameter sweeps, in which one template of a definition stands for many entries.

The entries are counted and measured before they are made, and no list of combinations is ever built. The entry at a
position takes from each parameter the value at `position // stride % count`, as the digits of a number do.
"""

import math
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import Any, NamedTuple

import msgspec

from vulcan.workflows.spelling import Scalar, Spelled, read_float, spelled, text_of
from vulcan_events.program import is_variable
from vulcan_events.workflow.records import PARAMETER_PREFIX
from vulcan_events.workflow.sizes import Bounds

Value = Scalar | Spelled
MAX_ENTRIES = 200_000
# This matches `{name}` and `{name:03d}`, but not `${name}`. Its groups are name, format, width and precision.
_PLACEHOLDER = re.compile(r"\{(?<!\$\{)(\w{1,1024})(?::([<>^]?([0-9]{0,2})(?:\.([0-9]{1,2}))?[a-z%]?))?\}")
_NUMBER = r"-?[0-9]{1,12}(?:\.[0-9]{1,12})?"
# A range is `first:last` or `first:last:step`.
_RANGE = re.compile(rf"({_NUMBER}):({_NUMBER})(?::({_NUMBER}))?")
# One search holds the interpreter's lock, so a long text is searched in windows.
_WINDOW_CHARACTERS = 1 << 16
_MAX_BYTES_PER_CHARACTER = 4
# A format that only pads, such as `>8`. A width that starts with 0 pads a number with zeros.
_PADDING = re.compile(r"[<>^]?(?:[1-9][0-9]?)?s?")
_QUOTING = "q"
_NUMERIC_FORMATS = tuple("bdefgnox%")
# Text is parsed again for each entry that formats it as a number.
_MAX_NUMBER_CHARACTERS = 100
_VARIABLE = re.compile(rf"{PARAMETER_PREFIX}(\w{{1,1024}})")
_MAX_VARIABLE_CHARACTERS = 4096
_decode_list = msgspec.json.Decoder(list[Any], float_hook=read_float).decode


class ValueList:
    """The values of a parameter that names each of them."""

    def __init__(self, values: Sequence[Value]) -> None:
        self._values = values
        self.count = len(values)

    def at(self, position: int) -> Value:
        return self._values[position]

    @cached_property
    def mean_characters(self) -> float:
        return sum(len(text_of(each)) for each in self._values) / self.count

    @cached_property
    def fit_a_variable(self) -> bool:
        return all(len(text) <= _MAX_VARIABLE_CHARACTERS and "\0" not in text for text in map(text_of, self._values))


class ValueRange:
    """The values of a parameter from one end to the other, with both. None is made until it is asked for."""

    # This is a lower bound, which spares making the values.
    mean_characters = 1.0
    fit_a_variable = True

    def __init__(self, first: Decimal, last: Decimal, step: Decimal) -> None:
        count = math.floor((last - first) / step) + 1 if step else 0
        if not step or count > MAX_ENTRIES:
            raise ValueError(f"its step is 0, or it has more than {MAX_ENTRIES} values")
        self.count = max(0, count)
        self._first = first
        self._step = step
        self._is_whole = all(each.as_tuple().exponent == 0 for each in (first, last, step))

    def at(self, position: int) -> Value:
        value = self._first + self._step * position
        if self._is_whole:
            return int(value)
        # Python would write a small or a large number with an exponent, which a range cannot have been typed with.
        whole, _, fraction = f"{value:f}".partition(".")
        return spelled(f"{whole}.{fraction.rstrip('0') or '0'}", float(value))


Values = ValueList | ValueRange


def parse_parameters(given: Mapping[str, object], bounds: Bounds) -> dict[str, Values]:
    """Return the values of each parameter. Raises ValueError, starting with the field's name, or Refused."""
    # A list may be written inside a string, where the limit on a request's values has not seen it.
    bounds.require_parsable("".join(map(_as_json_list, given.values())).encode())
    return {name: _values(name, each) for name, each in given.items()}


def _as_json_list(given: object) -> str:
    """Return the JSON of a list that is written inside a string, or "" for any other value."""
    if isinstance(given, str) and given.lstrip().startswith("["):
        return given.replace("'", '"')
    return ""


def _values(name: str, given: object) -> Values:
    try:
        values = _parse_values(given)
    except (InvalidOperation, ValueError) as error:
        raise ValueError(f'parameters.{name}: expected a list of values, or a range such as "1:10": {error}') from None
    if not values.count:
        raise ValueError(f"parameters.{name} has no value")
    return values


def _parse_values(given: object) -> Values:
    """Parse a range, a list inside a string, a list, or a single value."""
    if isinstance(given, str):
        if found := _RANGE.fullmatch(given.replace(" ", "")):
            first, last, step = found.groups(default="1")
            return ValueRange(Decimal(first), Decimal(last), Decimal(step))
        if text := _as_json_list(given):
            given = _decode_list(text)
    values: list[Any] = given if isinstance(given, list) else [given]
    for position, value in enumerate(values, 1):
        if not isinstance(value, Value):
            raise ValueError(f"value number {position} is not text, a number or a boolean")
    return ValueList(values)


def _formatted(value: Value, format_spec: str) -> str:
    """Return a value as it was typed, unless the format asks for more. Raises ValueError or OverflowError."""
    text = text_of(value)
    if not format_spec:
        return text
    if format_spec == _QUOTING:
        return shlex.quote(text)
    if isinstance(value, str):
        if format_spec.endswith(_NUMERIC_FORMATS):
            return format(_number_in(value), format_spec)
        return format(value, format_spec)
    if _PADDING.fullmatch(format_spec):
        # A number is aligned to the right unless the format says otherwise.
        return format(text, format_spec if format_spec[0] in "<>^" else f">{format_spec}")
    return format(value.value if isinstance(value, Spelled) else value, format_spec)


def _number_in(text: str) -> float:
    """Return the number that a text spells. One that JSON cannot write, such as 007 or 0x1F, comes as text."""
    if len(text) > _MAX_NUMBER_CHARACTERS:
        raise ValueError(f"a number may have at most {_MAX_NUMBER_CHARACTERS} characters")
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    with suppress(ValueError):
        return int(text, 16 if "x" in text.lower() else 10)
    with suppress(ValueError):
        return float(text)
    raise ValueError(f"{text[:80]!r} is not a number")


class _Placeholder(NamedTuple):
    """One way in which a template writes a parameter, such as `{n:03d}`."""

    # This is the placeholder as it is written, with its braces.
    text: str
    # The template has it so many times.
    uses: int
    values: Values
    # So many entries in a row have the same value.
    stride: int
    format_spec: str
    mean_characters: float

    def filled(self, position: int) -> str:
        """Return the text that takes its place in the entry at a position."""
        value = self.values.at(position // self.stride % self.values.count)
        try:
            return _formatted(value, self.format_spec)
        except (OverflowError, ValueError) as error:
            raise ValueError(f"parameters: {self.text}: {error}") from None


class Sweep:
    """The entries that one template stands for."""

    def __init__(self, template: Any, swept: Mapping[str, Values], mode: str, shared: Mapping[str, Values]) -> None:
        """A shared parameter that is not swept is filled in if it has one value. Raises ValueError."""
        self._template = template
        self._swept = swept
        self._shared = shared
        self.count, self._strides = _count(swept, mode)
        self._placeholders: list[_Placeholder] = []
        if not (swept or shared):
            return
        for text, uses in _count_placeholders(template, swept, shared).items():
            name, format_spec, width, precision = next(_search(text)).groups(default="")
            values = swept[name] if name in swept else shared[name]
            if name in swept or values.count == 1:
                characters = _mean_characters(values, width, precision)
                stride = self._strides.get(name, 1)
                self._placeholders.append(_Placeholder(text, uses, values, stride, format_spec, characters))

    @property
    def filled_characters(self) -> int:
        """A low estimate of how many characters are filled into all the entries together."""
        return round(self.count * sum(each.uses * each.mean_characters for each in self._placeholders))

    def entries(self, bounds: Bounds) -> Iterator[Any]:
        """Yield each entry, after measuring it. Raises ValueError or Refused."""
        for position in range(self.count):
            if self._placeholders:
                yield _filled(self._template, self._texts_at(position, bounds))
            else:
                yield self._template

    def variables(self) -> Iterator[tuple[str, ...]]:
        """Yield, for each entry, the parameters that its job gets as variables, each as NAME=VALUE.

        They are the swept ones, and the shared ones with one value whose variable the template mentions. A parameter
        that cannot be a variable raises ValueError if the template mentions it, and is otherwise only filled in.
        """
        mentioned = self._mentioned_variables()
        constants = {name: self._shared[name] for name in sorted(mentioned) if name in self._shared}
        given = {name: values for name, values in constants.items() if values.count == 1} | dict(self._swept)
        usable = []
        for name, values in given.items():
            if is_variable(PARAMETER_PREFIX + name) and len(name) <= _MAX_VARIABLE_CHARACTERS and values.fit_a_variable:
                usable.append((name, values, self._strides.get(name, 1)))
            elif name in mentioned:
                raise ValueError(
                    f"parameters.{name} cannot be a variable: that needs an ASCII name, and values of at most"
                    f" {_MAX_VARIABLE_CHARACTERS} characters without NUL"
                )
        for position in range(self.count):
            yield tuple(
                f"{name}={text_of(values.at(position // stride % values.count))}" for name, values, stride in usable
            )

    def _mentioned_variables(self) -> set[str]:
        if not (self._swept or self._shared):
            return set()
        names = (found[1] for text in _texts(self._template) for found in _VARIABLE.finditer(text))
        return {name for name in names if name in self._swept or name in self._shared}

    def _texts_at(self, position: int, bounds: Bounds) -> dict[str, str]:
        """Return the text for each placeholder in one entry, unless they would make that entry too large."""
        texts = {}
        size_bytes = 0
        for placeholder in self._placeholders:
            text = placeholder.filled(position)
            bytes_per_character = 1 if text.isascii() else _MAX_BYTES_PER_CHARACTER
            size_bytes += placeholder.uses * len(text) * bytes_per_character
            if size_bytes > bounds.max_entry_bytes:
                raise bounds.too_heavy("with its parameters filled in, one entry", bounds.max_entry_bytes)
            texts[placeholder.text] = text
        return texts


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
    count = 1
    strides = {}
    for name in reversed(list(swept)):
        strides[name] = count
        count *= swept[name].count
        if count > MAX_ENTRIES:
            raise ValueError(f"parameters: more than {MAX_ENTRIES} combinations")
    return count, strides


def _count_placeholders(template: Any, swept: Mapping[str, Values], shared: Mapping[str, Values]) -> Counter[str]:
    """Return how often a template has each placeholder of a known parameter."""
    matches = (found for text in _texts(template) for found in _search(text))
    return Counter(found[0] for found in matches if found[1] in swept or found[1] in shared)


def _mean_characters(values: Values, width: str, precision: str) -> float:
    """Return about how long a value is in a format, whose precision may shorten it and whose width may pad it."""
    characters = values.mean_characters
    if precision:
        characters = min(characters, int(precision))
    if width:
        characters = max(characters, int(width))
    return characters


def _texts(template: Any) -> Iterator[str]:
    """Yield every string among a template's values, however deep it lies."""
    if isinstance(template, str):
        yield template
    elif isinstance(template, dict):
        for each in template.values():
            yield from _texts(each)
    elif isinstance(template, list):
        for each in template:
            yield from _texts(each)


def _search(text: str) -> Iterator[re.Match[str]]:
    """Yield the placeholders in a text."""
    if "{" not in text:
        return
    for window in _windows(text):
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
    """Return a template with these placeholders replaced. Code keeps its other braces, and a shell its ${variables}."""
    if isinstance(template, dict):
        return {name: _filled(each, texts) for name, each in template.items()}
    if isinstance(template, list):
        return [_filled(each, texts) for each in template]
    if isinstance(template, str) and "{" in template:
        return _filled_text(template, texts)
    return template


def _filled_text(text: str, texts: Mapping[str, str]) -> str:
    def replacement(found: re.Match[str]) -> str:
        return texts.get(found[0], found[0])

    return "".join([_PLACEHOLDER.sub(replacement, window) for window in _windows(text)])
