"""Reading a user's files, however their editor saved them."""

import codecs
import io
import json
import os
import stat
import sys
import tokenize
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from vulcan.cli.printing import say
from vulcan.text.escaping import printable

_RUNTIMES = {
    ".py": "python",
    ".js": "node",
    ".mjs": "node",
    ".cjs": "node",
    ".sh": "bash",
    ".bash": "bash",
    ".go": "go",
    ".wasm": "wasm",
    ".wat": "wasm",
}
_WASM_MAGIC = b"\0asm"
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_MAX_FOLDER_BYTES, _MAX_FOLDER_FILES = 256 << 20, 10_000


def program(
    path: Path, runtime: str | None, entry: str | None, attach: Sequence[str], raw: bool, **rest: Any
) -> dict[str, Any]:
    """The SDK's arguments, from `style.program_options`."""
    read = _read(path, runtime, entry, raw=raw)
    named = [(each, "") if os.path.exists(each) else each.partition("=")[::2] for each in attach]
    files = read.get("files", {}) | {name or Path(local).name: attached(Path(local), raw=raw) for local, name in named}
    return read | {name: value for name, value in (rest | {"files": files}).items() if value not in (None, {}, ())}


def _read(path: Path, runtime: str | None, entry: str | None = None, *, raw: bool = False) -> dict[str, Any]:
    """A file, "-" for stdin, or a folder: its entry file, with the rest as its files."""
    if path.is_dir():
        files = _folder(path)
        main = entry or _entry_of(path, files)
        if main not in files:
            raise click.UsageError(f"{path} has no file {main}")
        others = {name: attached(each, raw=raw) for name, each in files.items() if name != main}
        return _read(files[main], runtime) | {"files": others}
    if str(path) == "-":
        runtime = runtime or "python"
    runtime = runtime or _RUNTIMES.get(path.suffix.lower())
    if runtime is None:
        raise click.UsageError(
            f"cannot tell the runtime of {path.name}: use --runtime, or one of {' '.join(_RUNTIMES)}"
        )
    data = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    if data.startswith(_WASM_MAGIC):
        return {"runtime": runtime, "code": data}
    return {"runtime": runtime, "code": decode(data, str(path), python=runtime.lower().startswith("python"))}


def attached(path: Path, *, raw: bool = False) -> str | bytes:
    """Text as UTF-8 with plain line ends, and anything else as it is."""
    data = path.read_bytes()
    try:
        text = "\0" if raw else decode(data, str(path))
    except click.ClickException as error:
        if b"\0" not in data and path.suffix.lower() in (".csv", ".tsv", ".txt", ".json"):
            raise click.ClickException(f"{error.message}, or send it unchanged with --raw") from None
        return data
    return data if "\0" in text else text


def piped_input(*, raw: bool = False) -> str | None:
    """Only from a pipe or a file: a terminal or a socket would be waited on for ever."""
    if sys.stdin is None:
        return None
    mode = os.fstat(sys.stdin.fileno()).st_mode
    return decode(sys.stdin.buffer.read(), "the input", raw=raw) if stat.S_ISFIFO(mode) or stat.S_ISREG(mode) else None


def decode(data: bytes, name: str, *, python: bool = False, raw: bool = False) -> str:
    """By its byte-order mark, else by the encoding that a Python file declares, else as UTF-8."""
    marked = not raw and (data.startswith(_MARKS) or _looks_like_utf16(data))
    encoding: str = json.detect_encoding(data) if marked else "utf-8"
    if python and encoding == "utf-8":
        try:
            encoding, _ = tokenize.detect_encoding(io.BytesIO(data).readline)
        except SyntaxError as error:
            if "unknown encoding" in error.msg:
                raise click.ClickException(f"{name} declares an {error.msg}") from None
    try:
        return data.decode(encoding) if raw else data.decode(encoding).replace("\r\n", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise click.ClickException(
            f"{name} is not {encoding.upper()}: line {line} has the byte {data[error.start]:#04x}. Save it as UTF-8"
        ) from None


def _looks_like_utf16(data: bytes) -> bool:
    """Without a mark, mostly-ASCII UTF-16 has NUL at every other byte."""
    halves = sorted((data[:200:2].count(0), data[1:200:2].count(0)))
    return len(data) >= 8 and halves[0] == 0 and halves[1] > len(data[:200]) * 0.4


def _folder(root: Path) -> dict[str, Path]:
    """Without what is hidden, such as .git and .env, and without links, which may lead anywhere."""
    found, size = dict[str, Path](), 0
    for directory, below, names in os.walk(root):
        below[:] = sorted(each for each in below if not each.startswith(".") and each != "__pycache__")
        for path in (Path(directory, each) for each in sorted(names) if not each.startswith(".")):
            if not stat.S_ISREG((status := path.lstat()).st_mode):
                say(f"vulcan: leaving out {printable(str(path))}, which is not a regular file", err=True)
                continue
            found[str(path.relative_to(root))], size = path, size + status.st_size
            if size > _MAX_FOLDER_BYTES or len(found) > _MAX_FOLDER_FILES:
                raise click.ClickException(
                    f"{root} has more than {_MAX_FOLDER_FILES} files or {_MAX_FOLDER_BYTES} bytes"
                )
    return found


def _entry_of(root: Path, files: dict[str, Path]) -> str:
    programs = [name for name in files if "/" not in name and Path(name).suffix.lower() in _RUNTIMES]
    chosen = [name for name in programs if Path(name).stem in ("main", "__main__", "index")] or programs
    if len(chosen) != 1:
        raise click.UsageError(
            f"cannot tell which file of {root} to run: use --entry{', with one of ' * bool(chosen)}{' '.join(chosen)}"
        )
    return chosen[0]
