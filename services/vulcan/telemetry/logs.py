"""The server's own log: one compact JSON object a line, on stdout."""

import logging
import sys
from datetime import UTC, datetime

import msgspec

from vulcan.telemetry import tracing
from vulcan.text.escaping import printable_json

_LEVELS = {"debug": logging.DEBUG, "info": logging.INFO, "warn": logging.WARNING, "error": logging.ERROR}
_LEVEL_NAMES = {logging.WARNING: "WARN", logging.CRITICAL: "ERROR"}
# Every other attribute of a record has come from `extra`, and becomes a field. uvicorn adds `color_message`.
_STANDARD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "color_message"}
_encoder = msgspec.json.Encoder(enc_hook=str)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": _LEVEL_NAMES.get(record.levelno, record.levelname),
            "msg": record.getMessage(),
        }
        entry |= {key: value for key, value in vars(record).items() if key not in _STANDARD_ATTRIBUTES}
        if span := tracing.current.get():
            entry |= {"trace_id": span.trace_id, "span_id": span.span_id}
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        try:
            return printable_json(_encoder.encode(entry)).decode()
        except UnicodeEncodeError:
            # Some text holds a lone surrogate, which UTF-8 cannot carry.
            return _encoder.encode({key: ascii(value) for key, value in entry.items()}).decode()


def configure(level: str) -> None:
    """Send all logging to stdout as JSON. Vulcan logs from `level` up, and libraries log nothing below a warning."""
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=max(_LEVELS[level], logging.WARNING), handlers=[handler], force=True)
    logging.getLogger("uvicorn.error").addFilter(_is_real_problem)
    for name in ("vulcan", "vulcan_events", "vulcan_projections"):
        logging.getLogger(name).setLevel(_LEVELS[level])


def _is_real_problem(record: logging.LogRecord) -> bool:
    """Return False for uvicorn's complaint about an answer that was cut short, which Vulcan does on purpose."""
    return "without completing" not in str(record.msg)
