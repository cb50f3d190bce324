"""Reads JSON5, with each number as it was typed.

JSON5 has JSON's structure, and differs in its tokens. So each token is rewritten as JSON on the line that it was on,
and Python's own parser does the rest. The work is linear in the length of the text.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from vulcan.workflows.spelling import Spelled, read_float, spelled

_TOKEN = re.compile(
    r"""
      (?P<blank>(?:[\s\ufeff]++|//[^\n\r\u2028\u2029]*+|/\*.*?\*/)++)
    | (?P<string>"(?:[^"\\\n\r]++|\\\r\n|\\.)*+"|'(?:[^'\\\n\r]++|\\\r\n|\\.)*+')
    | (?P<word>(?:[\w$.+-]++|\\u[0-9a-fA-F]{4})++)
    | (?P<mark>[\[\]{}:,])
    """,
    re.VERBOSE | re.DOTALL,
)
_NUMBER = re.compile(
    r"[-+]?(?:Infinity|NaN|0[xX][0-9a-fA-F]++|(?:(?:0|[1-9][0-9]*+)(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][-+]?[0-9]++)?)"
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|\r\n|.)", re.DOTALL)
_ESCAPED = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v", "0": "\0"}
# A backslash before one of these continues the string on the next line.
_LINE_ENDS = ("\n", "\r", "\r\n", "\u2028", "\u2029")


def parse(text: str) -> Any:
    """Return the value of a JSON5 text. Raises ValueError, whose message starts with the line where that is known."""
    numbers: list[Spelled | float] = []
    rewritten = "".join(_as_json(text, numbers))
    try:
        return json.loads(rewritten, parse_int=lambda index: numbers[int(index)], object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        problem = error.msg.removesuffix(" enclosed in double quotes")
        raise ValueError(f"line {error.lineno}: {problem}") from None


def _as_json(text: str, numbers: list[Spelled | float]) -> Iterator[str]:
    """Yield each token as JSON, with the line ends before it. A number is added to the list, and yields its index."""
    tokens = list(_tokens(text))
    texts = ["", *(token for _, token, _ in tokens), ""]
    last_line = 1
    for (kind, token, line), before, after in zip(tokens, texts, texts[2:], strict=False):
        yield " " + "\n" * (line - last_line)
        last_line = line
        is_trailing_comma = token == "," and after in ("]", "}") and before not in ("[", "{")
        if is_trailing_comma:
            continue
        try:
            if kind == "mark":
                yield token
            elif kind == "string":
                yield json.dumps(_unescaped(token[1:-1]))
            elif after == ":":
                yield json.dumps(_field_name(token))
            elif token in ("true", "false", "null"):
                yield token
            else:
                numbers.append(_number(token))
                yield str(len(numbers) - 1)
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None


def _tokens(text: str) -> Iterator[tuple[str | None, str, int]]:
    """Yield the kind, the text and the line of each token that is neither blank nor a comment."""
    position = 0
    line = 1
    while position < len(text):
        found = _TOKEN.match(text, position)
        if found is None:
            raise ValueError(f"line {line}: {_describe_unreadable(text[position : position + 2])}")
        if found.lastgroup != "blank":
            yield found.lastgroup, found[0], line
        position = found.end()
        line += found[0].count("\n")


def _describe_unreadable(start: str) -> str:
    if start == "/*":
        return "this comment is never closed"
    if start[0] in "'\"":
        return "this string is not closed on its line"
    return f"unexpected {start[0]!r}"


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(_escaped_character, text)


def _escaped_character(found: re.Match[str]) -> str:
    escape = found[1]
    if escape in _LINE_ENDS:
        return ""
    if len(escape) > 1:
        return chr(int(escape[1:], 16))
    if escape in "ux123456789":
        raise ValueError(f"\\{escape} is not a valid escape here; write a backslash as \\\\")
    return _ESCAPED.get(escape, escape)


def _field_name(word: str) -> str:
    name = _unescaped(word)
    if not name.replace("$", "_").isidentifier():
        raise ValueError(f"the name {word[:80]} needs quotes")
    return name


def _number(word: str) -> Spelled | float:
    if not _NUMBER.fullmatch(word):
        raise ValueError(f"{word[:80]} is not a number; text needs quotes")
    if "x" in word.lower() or word.lstrip("+-").isdigit():
        return spelled(word, int(word, 0))
    return read_float(word)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {}
    for name, value in pairs:
        if name in fields:
            raise ValueError(f"{name[:80]} is given twice")
        fields[name] = value
    return fields
