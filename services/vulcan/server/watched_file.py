"""An operator's file of lines, which is read again whenever it has changed."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from vulcan.server.settings import BadSetting

T = TypeVar("T")

_LINE_END = re.compile(r"\r\n|\r|\n")


class WatchedFile(Generic[T]):
    def __init__(self, path: Path, what: str, parse: Callable[[list[tuple[int, str]]], T]) -> None:
        """`what` names the file in errors. `parse` gets each line but blanks and comments, with its number."""
        self._path = path
        self._what = what
        self._parse = parse
        # This holds the version of the file that was last read, and what `parse` made of it.
        self._cached: tuple[object, T] | None = None

    def read(self) -> T:
        """Return what `parse` makes of the file as it is now. Raise BadSetting if it cannot be read."""
        try:
            return self._read()
        except OSError as error:
            raise BadSetting(f"cannot read {self._what}, {self._path}: {error.strerror}") from error

    def _read(self) -> T:
        details = self._path.stat()
        version = (details.st_ino, details.st_size, details.st_mtime_ns, details.st_ctime_ns)
        if self._cached:
            cached_version, cached = self._cached
            if cached_version == version:
                return cached
        parsed = self._parse(self._lines())
        self._cached = (version, parsed)
        return parsed

    def _lines(self) -> list[tuple[int, str]]:
        content = self._path.read_bytes()
        try:
            # Some editors write UTF-16, or put a byte order mark first. JSON's rule for the encoding covers both.
            text = content.decode(json.detect_encoding(content))
        except UnicodeDecodeError as error:
            raise BadSetting(f"{self._path} is not UTF-8 or UTF-16 at byte {error.start}") from None
        lines = [line.strip() for line in _LINE_END.split(text)]
        return [(number, line) for number, line in enumerate(lines, start=1) if line and not line.startswith("#")]
