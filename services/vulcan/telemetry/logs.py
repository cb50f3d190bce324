"""The server's own log: one compact JSON object a line, on stdout."""

import logging
import sys
from datetime import UTC, datetime

import msgspec

from vulcan.telemetry import tracing
from vulcan.text.escaping import printable_json

_LEVELS = {"debug": logging.DEBUG, "info": logging.INFO, "warn": logging.WARNING, "error": logging.ERROR}
_NAMES = {logging.WARNING: "WARN", logging.CRITICAL: "ERROR"}
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "color_message"}
_encoder = msgspec.json.Encoder(enc_hook=str)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": _NAMES.get(record.levelno, record.levelname),
            "msg": record.getMessage(),
        }
        entry |= {key: value for key, value in vars(record).items() if key not in _STANDARD}
        if span := tracing.current.get():
            entry |= {"trace_id": span.trace_id, "span_id": span.span_id}
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        try:
            return printable_json(_encoder.encode(entry)).decode()
        except UnicodeEncodeError:
            return _encoder.encode({key: ascii(value) for key, value in entry.items()}).decode()


def configure(level: str) -> None:
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=max(_LEVELS[level], logging.WARNING), handlers=[handler], force=True)
    # It calls an answer that is cut short on purpose an error.
    logging.getLogger("uvicorn.error").addFilter(lambda record: "without completing" not in str(record.msg))
    for name in ("vulcan", "vulcan_events", "vulcan_projections"):
        logging.getLogger(name).setLevel(_LEVELS[level])
