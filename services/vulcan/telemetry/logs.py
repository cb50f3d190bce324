"""The server's own log, on stdout: one compact JSON object a line, or on a terminal a line for people."""

import logging
import os
import sys
from datetime import UTC, datetime

import msgspec

from vulcan.telemetry import tracing
from vulcan.text.escaping import printable, printable_json, printable_message

_LEVELS = {"debug": logging.DEBUG, "info": logging.INFO, "warn": logging.WARNING, "error": logging.ERROR}
_LEVEL_NAMES = {logging.WARNING: "WARN", logging.CRITICAL: "ERROR"}
# Every other attribute of a record has come from `extra`, and becomes a field. uvicorn adds `color_message`.
_STANDARD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "color_message"}
# These fields tie a line to others, which only a program that collects logs can use.
_NOT_FOR_PEOPLE = ("request_id", "auth_mode")
_BANNER = """
Vulcan is listening at {url}
  Dashboard  {dashboard}
  Data       {data_dir}
Press Ctrl-C to stop it.
"""
_encoder = msgspec.json.Encoder(enc_hook=str)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": _LEVEL_NAMES.get(record.levelno, record.levelname),
            "msg": record.getMessage(),
        }
        entry |= _fields_of(record)
        if span := tracing.current.get():
            entry |= {"trace_id": span.trace_id, "span_id": span.span_id}
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        try:
            return printable_json(_encoder.encode(entry)).decode()
        except UnicodeEncodeError:
            # Some text holds a lone surrogate, which UTF-8 cannot carry.
            return _encoder.encode({key: ascii(value) for key, value in entry.items()}).decode()


class _TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {key: value for key, value in _fields_of(record).items() if key not in _NOT_FOR_PEOPLE}
        message = record.getMessage()
        if message == "listening" and "dashboard" in fields:
            return printable_message(_BANNER.format_map(fields))
        if message == "request" and "status" in fields:
            message = "{method} {path} {status} in {duration_ms:.0f} ms".format_map(fields)
        else:
            message += "".join(f"  {key}={value}" for key, value in fields.items() if value is not None)
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        line = printable(f"{self.formatTime(record, '%H:%M:%S')} {level}{message}")
        if record.exc_info:
            line += "\n" + printable_message(self.formatException(record.exc_info))
        return line


def _fields_of(record: logging.LogRecord) -> dict[str, object]:
    return {key: value for key, value in vars(record).items() if key not in _STANDARD_ATTRIBUTES}


def configure(level: str, log_format: str) -> None:
    """Send all logging to stdout. Vulcan logs from `level` up, and libraries log nothing below a warning.

    `log_format` is "json", "text", or "auto" for text on a terminal and JSON elsewhere.
    """
    is_for_people = log_format == "text" or (log_format == "auto" and os.isatty(1))
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_TextFormatter() if is_for_people else _JsonFormatter())
    logging.basicConfig(level=max(_LEVELS[level], logging.WARNING), handlers=[handler], force=True)
    logging.getLogger("uvicorn.error").addFilter(_is_real_problem)
    for name in ("vulcan", "vulcan_events", "vulcan_projections"):
        logging.getLogger(name).setLevel(_LEVELS[level])


def _is_real_problem(record: logging.LogRecord) -> bool:
    """Return False for uvicorn's complaint about an answer that was cut short, which Vulcan does on purpose."""
    return "without completing" not in str(record.msg)
