"""An operator's file of lines, read again whenever it has changed."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from vulcan.server.settings import BadSetting

T = TypeVar("T")


class WatchedFile(Generic[T]):
    def __init__(self, path: Path, what: str, parse: Callable[[list[tuple[int, str]]], T]) -> None:
        """`parse` gets each line that is neither blank nor a comment, with its number."""
        self._path = path
        self._what = what
        self._parse = parse
        self._latest: tuple[object, T] | None = None

    def read(self) -> T:
        try:
            details = self._path.stat()
            version = (details.st_ino, details.st_size, details.st_mtime_ns, details.st_ctime_ns)
            if self._latest is None or self._latest[0] != version:
                self._latest = (version, self._parse(self._lines()))
        except OSError as error:
            raise BadSetting(f"cannot read {self._what}, {self._path}: {error.strerror}") from error
        return self._latest[1]

    def _lines(self) -> list[tuple[int, str]]:
        content = self._path.read_bytes()
        try:
            text = content.decode(json.detect_encoding(content))
        except UnicodeDecodeError as error:
            raise BadSetting(f"{self._path} is not UTF-8 or UTF-16 at byte {error.start}") from None
        lines = enumerate(map(str.strip, re.split(r"\r\n|\r|\n", text)), 1)
        return [(number, line) for number, line in lines if line and not line.startswith("#")]
