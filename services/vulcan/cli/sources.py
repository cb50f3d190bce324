"""Reading a user's files, however their editor saved them."""

import base64
import codecs
import io
import json
import os
import stat
import sys
import tokenize
from pathlib import Path

import click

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


def read_program(path: Path, runtime: str | None) -> dict[str, object]:
    runtime = runtime or _RUNTIMES.get(path.suffix.lower())
    if runtime is None:
        raise click.UsageError(
            f"cannot tell the runtime of {path.name}: use --runtime, or one of {' '.join(_RUNTIMES)}"
        )
    data = path.read_bytes()
    if data.startswith(_WASM_MAGIC):
        return {"runtime": runtime, "code": base64.b64encode(data).decode()}
    return {"runtime": runtime, "code": decode(data, str(path), python=runtime.lower().startswith("python"))}


def piped_input() -> str | None:
    """Only from a pipe or a file: a terminal or a socket would be waited on for ever."""
    if sys.stdin is None:
        return None
    mode = os.fstat(sys.stdin.fileno()).st_mode
    return decode(sys.stdin.buffer.read(), "the input") if stat.S_ISFIFO(mode) or stat.S_ISREG(mode) else None


def decode(data: bytes, name: str, *, python: bool = False) -> str:
    """By its byte-order mark, else by the encoding that a Python file declares, else as UTF-8."""
    marked = data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
    encoding: str = json.detect_encoding(data) if marked or _looks_like_utf16(data) else "utf-8"
    if python and encoding == "utf-8":
        try:
            encoding, _ = tokenize.detect_encoding(io.BytesIO(data).readline)
        except SyntaxError as error:
            if "unknown encoding" in error.msg:
                raise click.ClickException(f"{name} declares an {error.msg}") from None
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise click.ClickException(
            f"{name} is not {encoding.upper()}: line {line} has the byte {data[error.start]:#04x}. Save it as UTF-8"
        ) from None


def _looks_like_utf16(data: bytes) -> bool:
    """Without a mark, mostly-ASCII UTF-16 has NUL at every other byte."""
    halves = sorted((data[:200:2].count(0), data[1:200:2].count(0)))
    return len(data) >= 8 and halves[0] == 0 and halves[1] > len(data[:200]) * 0.4
