"""Reads a user's programs and files, however their editor saved them.

Text is sent as UTF-8 with plain line ends, whatever Unicode encoding and line ends it had. Text in a code page is
refused rather than guessed at, unless the user has named its encoding. Anything else is sent as it is, and so is every
attached file with --raw.
"""

import codecs
import io
import json
import os
import re
import stat
import sys
import tokenize
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vulcan import catalog
from vulcan.cli.printing import say
from vulcan.text.escaping import printable

if TYPE_CHECKING:
    from vulcan import Client

# As the path of a program, this means that its code is piped.
STDIN = Path("-")

_WASM_MAGIC = b"\0asm"
# The mark of little-endian UTF-32 starts with that of UTF-16.
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_UTF16_MIN_BYTES = 8
_UTF16_SAMPLE_BYTES = 200
# In text that is all ASCII, half of the bytes of UTF-16 are NUL.
_UTF16_MIN_NUL_SHARE = 0.4
_TEXT_EXTENSIONS = (".csv", ".tsv", ".txt", ".json")
# This repeats `vulcan_events.program`, which is too slow to import here.
_ARTIFACT_DIRECTORY = "out"
_ENTRY_STEMS = ("main", "__main__", "index")
_MAIN_FUNCTION = re.compile(rb"\b(int|void|fn|func)\s+main\s*\(")
# Tools leave these in a folder.
_NOT_THE_USERS = ("__pycache__", "__MACOSX")
_MAX_FOLDER_BYTES = 256 << 20
_MAX_FOLDER_FILES = 10_000


class NotUnicode(click.ClickException):
    """A file's bytes are not valid in the encoding that it seemed to have."""


def extensions_on(client: "Client") -> dict[str, str]:
    """Return the runtime's name for each extension, with those of the runtimes that the server's operator has added."""
    added = {extension: runtime["name"] for runtime in client.runtimes() for extension in runtime["extensions"]}
    return catalog.extensions() | added


def read_program(
    path: Path,
    runtime: str | None,
    entry: str | None,
    attach: Sequence[str],
    raw: bool,
    encoding: str | None = None,
    extensions: Callable[[], Mapping[str, str]] = catalog.extensions,
    **options: Any,
) -> dict[str, Any]:
    """Return the SDK's arguments for a file, a folder or STDIN, given the values of `options.program_options`.

    `extensions` is asked only about a file that no built-in runtime has. A command that has the option `--encoding`
    passes its value on. The other `options` become arguments too, unless they are empty.
    """
    paths: dict[str, Path] = {}
    entry_path = path
    if path.is_dir():
        paths = _list_folder(path)
        entry = _entry_of_folder(path, paths, entry)
        entry_path = paths.pop(entry)
    elif entry is None and path != STDIN and path.is_file():
        entry = path.name
    runtime = runtime or _runtime_of(Path(entry) if entry and entry_path == STDIN else entry_path, extensions)
    code = _read_code(entry_path, runtime, encoding)
    for argument in attach:
        local, name = _parse_attachment(argument)
        paths[name] = local
    files = {name: read_attachment(local, raw=raw, encoding=encoding) for name, local in paths.items()}
    if entry and _can_keep_name(entry, runtime, files):
        options["entry"] = entry
        if entry_path != STDIN:
            paths[entry] = entry_path
        if not code:
            # The server takes an entry with neither code nor a file for a mistake.
            files[entry] = ""
    options["files"] = files
    options["executables"] = tuple(name for name, local in paths.items() if local.stat().st_mode & stat.S_IXUSR)
    program = {"runtime": runtime, "code": code}
    return program | {name: value for name, value in options.items() if value not in (None, {}, ())}


def read_attachment(
    path: Path, *, raw: bool = False, encoding: str | None = None, is_text: bool = False
) -> str | bytes:
    """Return a file that goes with a program: as text if that is what it holds, and otherwise as its bytes.

    `is_text` says that it is meant as text whatever its extension, unless it has a NUL.
    """
    data = path.read_bytes()
    if raw:
        return data
    try:
        text = decode(data, str(path), encoding=encoding)
    except NotUnicode as error:
        is_meant_as_text = b"\0" not in data and (is_text or path.suffix.lower() in _TEXT_EXTENSIONS)
        if is_meant_as_text:
            raise click.ClickException(f"{error.message}, or send it unchanged with --raw") from None
        return data
    is_binary = "\0" in text
    return data if is_binary else text


def decode(data: bytes, name: str, *, python: bool = False, encoding: str | None = None) -> str:
    """Return bytes as text with plain line ends. `name` stands for them in an error.

    The encoding is that of the byte-order mark, or else the one that `python` source declares, or else UTF-8. If that
    fails, it is `encoding`. Where that is "", the user could have named one, and is told so.
    """
    try:
        return TextDecoder(name, python=python).feed(data, final=True)
    except NotUnicode as error:
        if encoding is None or b"\0" in data:
            raise
        if not encoding:
            raise NotUnicode(f"{error.message}, or name its code page with --encoding") from None
    try:
        return data.decode(encoding).replace("\r\n", "\n")
    except UnicodeError:
        raise NotUnicode(f"{name} is neither UTF-8 nor {encoding}. Save it as UTF-8") from None


class TextDecoder:
    """Does what `decode` does, for bytes that come in pieces."""

    def __init__(self, name: str, *, python: bool = False) -> None:
        self._name = name
        self._python = python
        self._encoding = ""
        self._decoder: codecs.IncrementalDecoder | None = None
        # The first bytes wait here until they show their encoding, and a CR until it is known whether LF follows.
        self._start = b""
        self._last_return = ""
        self._lines = 0

    def feed(self, data: bytes, *, final: bool) -> str:
        """Return the text that is certain now. With `final`, return all the rest."""
        if self._decoder is None:
            self._start += data
            if not final and _may_yet_be_wide(self._start):
                return ""
            data = self._start
            self._encoding = self._encoding_of(data)
            self._decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            text = self._last_return + self._decoder.decode(data, final)
        except UnicodeDecodeError as error:
            line = self._lines + error.object.count(b"\n", 0, error.start) + 1
            byte = error.object[error.start]
            raise NotUnicode(
                f"{self._name} is not {self._encoding.upper()}: line {line} has the byte {byte:#04x}. Save it as UTF-8"
            ) from None
        self._lines += text.count("\n")
        self._last_return = "\r" if text.endswith("\r") and not final else ""
        return text.removesuffix(self._last_return).replace("\r\n", "\n")

    def _encoding_of(self, start: bytes) -> str:
        encoding = "utf-8"
        if start.startswith(_BYTE_ORDER_MARKS) or _looks_like_utf16(start):
            encoding = json.detect_encoding(start)
        if self._python and encoding == "utf-8":
            encoding = _declared_encoding(start, self._name)
        return encoding


def _may_yet_be_wide(start: bytes) -> bool:
    """Return whether a text's first bytes are too few to tell its encoding, and hint at another than plain UTF-8."""
    if len(start) >= _UTF16_MIN_BYTES:
        return False
    return b"\0" in start or any(mark.startswith(start) for mark in _BYTE_ORDER_MARKS)


def _declared_encoding(source: bytes, name: str) -> str:
    """Return the encoding that Python source declares, or else UTF-8."""
    try:
        encoding, _ = tokenize.detect_encoding(io.BytesIO(source).readline)
    except SyntaxError as error:
        if "unknown encoding" in error.msg:
            raise click.ClickException(f"{name} declares an {error.msg}") from None
        # Its first lines are not UTF-8. Decoding them gives the better message.
        return "utf-8"
    return encoding


def _looks_like_utf16(data: bytes) -> bool:
    """Return whether bytes without a mark are UTF-16, which has NUL at every other byte if it is mostly ASCII."""
    if len(data) < _UTF16_MIN_BYTES:
        return False
    sample = data[:_UTF16_SAMPLE_BYTES]
    nul_counts = (sample[0::2].count(0), sample[1::2].count(0))
    return min(nul_counts) == 0 and max(nul_counts) > len(sample) * _UTF16_MIN_NUL_SHARE


def _runtime_of(path: Path, all_extensions: Callable[[], Mapping[str, str]]) -> str:
    if path == STDIN:
        return "python"
    extensions: Mapping[str, str] = catalog.extensions()
    if path.suffix.lower() not in extensions:
        extensions = all_extensions()
    runtime = extensions.get(path.suffix.lower())
    if runtime is None:
        raise click.UsageError(
            f"cannot tell the runtime of {path.name}: use --runtime, or one of {' '.join(extensions)}"
        )
    return runtime


def _can_keep_name(entry: str, runtime: str, files: Iterable[str]) -> bool:
    """Return whether a program can run under its own name. If not, it runs under its runtime's usual one."""
    is_taken = any(name == entry or name.startswith(f"{entry}/") for name in (*files, _ARTIFACT_DIRECTORY))
    if is_taken or not entry.isprintable():
        return False
    name = catalog.runtime_with_alias(runtime.lower()) or runtime.lower()
    # A compiler finds its sources by their extension.
    compiled = [each for each in catalog.all_runtimes() if each.name == name and each.is_compiled]
    return all(entry.endswith(each.extensions) for each in compiled)


def _read_code(path: Path, runtime: str, encoding: str | None) -> str | bytes:
    data = sys.stdin.buffer.read() if path == STDIN else path.read_bytes()
    if data.startswith(_WASM_MAGIC):
        return data
    return decode(data, str(path), python=runtime.lower().startswith("python"), encoding=encoding)


def _parse_attachment(argument: str) -> tuple[Path, str]:
    """Return the local path and the name in /workspace that `--file PATH[=NAME]` gives."""
    # The name of a file may itself contain "=".
    if os.path.exists(argument):
        return Path(argument), Path(argument).name
    local, _, name = argument.partition("=")
    return Path(local), name or Path(local).name


def _entry_of_folder(root: Path, paths: dict[str, Path], given: str | None) -> str:
    """Return the relative name of a folder's entry file. The given one may also be spelled as a shell completes it."""
    if not given:
        # Python and Node packages often have parts in C or TypeScript, which are not the program to run.
        takes_flags = [each.name for each in catalog.all_runtimes() if each.compiler_flags]
        others = [extension for extension, name in catalog.extensions().items() if name not in takes_flags]
        return _choose_entry(root, _programs(paths, others) or _programs(paths, catalog.extensions()))
    for name in (os.path.normpath(given), os.path.relpath(given, root)):
        if name in paths:
            return name
    raise click.UsageError(f"{root} has no file {given}")


def _list_folder(root: Path) -> dict[str, Path]:
    """Return a folder's regular files by their relative names. Links are left out, since they may lead anywhere."""
    paths = {}
    size_bytes = 0
    for path in visible_files(root):
        status = path.lstat()
        if not stat.S_ISREG(status.st_mode):
            say(f"vulcan: leaving out {printable(str(path))}, which is not a regular file", err=True)
            continue
        paths[str(path.relative_to(root))] = path
        size_bytes += status.st_size
        if size_bytes > _MAX_FOLDER_BYTES or len(paths) > _MAX_FOLDER_FILES:
            raise click.ClickException(f"{root} has more than {_MAX_FOLDER_FILES} files or {_MAX_FOLDER_BYTES} bytes")
    return paths


def is_hidden(name: str) -> bool:
    """Return whether a file or a folder is none of the user's own making, as .git, .env and Python's caches are."""
    return name.startswith(".") or name in _NOT_THE_USERS


def visible_files(root: Path) -> Iterator[Path]:
    """Yield the files below a folder, without what is hidden."""
    for directory, subdirectories, names in os.walk(root):
        subdirectories[:] = sorted(name for name in subdirectories if not is_hidden(name))
        for name in sorted(names):
            if not is_hidden(name):
                yield Path(directory, name)


def entry_of_solution(root: Path, extensions: Mapping[str, str]) -> str:
    """Return the file to run of a student's folder, whose sources may all lie deeper, as in src/."""
    names = [str(path.relative_to(root)) for path in visible_files(root) if path.is_file() and not path.is_symlink()]
    programs = [name for name in names if Path(name).suffix.lower() in extensions]
    without_scripts = [name for name in programs if extensions[Path(name).suffix.lower()] != "bash"]
    return _choose_entry(root, without_scripts or programs)


def _programs(names: Iterable[str], extensions: Container[str]) -> list[str]:
    """Return the files at the top of a folder that have one of these extensions."""
    return [name for name in names if "/" not in name and Path(name).suffix.lower() in extensions]


def _choose_entry(root: Path, programs: list[str]) -> str:
    """Return the one program that is named as entry files are, or has a main function, or else is the only one."""
    entry_files = {runtime.entry_file for runtime in catalog.all_runtimes()}
    candidates = [name for name in programs if Path(name).name in entry_files or Path(name).stem in _ENTRY_STEMS]
    if not candidates:
        candidates = [name for name in programs if _MAIN_FUNCTION.search((root / name).read_bytes())] or programs
    if len(candidates) == 1:
        return candidates[0]
    message = f"cannot tell which file of {root} to run: use --entry"
    if candidates:
        message += f", with one of {' '.join(candidates)}"
    raise click.UsageError(message)
