"""HTTP timeouts, a bound on headers and the client's certificate, none of which uvicorn has."""

import asyncio
from http import HTTPStatus
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from vulcan.api.http import errors

MAX_HEADER_BYTES = 64 << 10
# Set in a request's state by a response that a client may read as slowly as it likes.
NO_WRITE_TIMEOUT = "no_write_timeout"
# Also in a request's state: the client's certificate, and headers to add to whatever is answered.
CERTIFICATE, RESPONSE_HEADERS = "certificate", "response_headers"
# And: its body may take any time while it keeps coming; it is to a signed URL, which a page of any origin may use.
SLOW_BODY, ANY_ORIGIN = "slow_body", "any_origin"
MAX_MESSAGE_BYTES = 16 << 20
_SLOWEST_BYTES_PER_S = 100
_MAX_PIPELINED = 128
# Every client that does not read holds this much, beside what the kernel has taken.
_WRITE_BUFFER_BYTES = 16 << 10


class BoundedProtocol(HttpToolsProtocol):
    header_timeout_s: float
    body_timeout_s: float
    write_timeout_s: float

    _read_timer: asyncio.TimerHandle | None = None
    _write_timer: asyncio.TimerHandle | None = None
    # Received since the last request ended, or None while a body is arriving.
    _header_bytes: int | None = 0
    _body_bytes = 0
    # Once too many requests wait on this connection, it ends after their answers.
    _is_overfull = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        transport.set_write_buffer_limits(_WRITE_BUFFER_BYTES)
        if certificate := transport.get_extra_info("peercert"):
            self.app_state = {CERTIFICATE: certificate}
        self._expect("headers", self.header_timeout_s)

    def connection_lost(self, exc: Exception | None) -> None:
        self._expect_nothing()
        self._stop_write_timer()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._is_overfull:
            return
        if self._header_bytes is not None:
            self._header_bytes += len(data)
            if self._read_timer is None:
                self._expect("headers", self.header_timeout_s)
        self._body_bytes += len(data)
        super().data_received(data)
        if (self._header_bytes or 0) > MAX_HEADER_BYTES:
            self._refuse_headers()

    def on_message_begin(self) -> None:
        if len(self.pipeline) >= _MAX_PIPELINED:
            self._is_overfull = True
            self.cycle.keep_alive = False
            # Only an exception stops the parser.
            raise ConnectionAbortedError
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        if len(self.url) + sum(len(name) + len(value) for name, value in self.headers) > MAX_HEADER_BYTES:
            self._refuse_headers()
            raise ConnectionAbortedError
        self._header_bytes = None
        self._expect("body", self.body_timeout_s)
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._header_bytes = 0
        self._expect_nothing()
        super().on_message_complete()

    def handle_websocket_upgrade(self) -> None:
        self._expect_nothing()
        super().handle_websocket_upgrade()

    def send_400_response(self, msg: str) -> None:
        if not self._is_overfull:
            self._refuse(HTTPStatus.BAD_REQUEST, "the request is not valid HTTP")

    def pause_writing(self) -> None:
        super().pause_writing()
        if not (self.scope and self.scope["state"].get(NO_WRITE_TIMEOUT)):
            self._write_timer = self.loop.call_later(self.write_timeout_s, self.transport.abort)

    def resume_writing(self) -> None:
        self._stop_write_timer()
        super().resume_writing()

    def _expect(self, what: str, timeout_s: float) -> None:
        self._expect_nothing()
        self._body_bytes = 0
        self._read_timer = self.loop.call_later(timeout_s, self._time_out, what, timeout_s)

    def _time_out(self, what: str, timeout_s: float) -> None:
        may_go_on = what == "body" and self.scope["state"].get(SLOW_BODY) and not self.cycle.response_complete
        if may_go_on and (self.flow.read_paused or self._body_bytes >= _SLOWEST_BYTES_PER_S * timeout_s):
            self._expect(what, timeout_s)
        else:
            self._refuse(HTTPStatus.REQUEST_TIMEOUT, f"the request's {what} did not arrive within {timeout_s:g} s")

    def _expect_nothing(self) -> None:
        if self._read_timer:
            self._read_timer.cancel()
            self._read_timer = None

    def _stop_write_timer(self) -> None:
        if self._write_timer:
            self._write_timer.cancel()

    def _refuse_headers(self) -> None:
        message = f"the request's line and headers exceed {MAX_HEADER_BYTES} bytes"
        self._refuse(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, message)

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        if self.transport.is_closing():
            return
        answering = self.cycle and self.cycle.response_started
        if not (answering and (self._header_bytes is None or not self.cycle.response_complete)):
            scope: Any = {"state": {}, "path": getattr(self, "url", b"").decode("latin-1").partition("?")[0]}
            body = errors.answer(scope, errors.ApiError(status, message)).body
            head = f"HTTP/1.1 {status.value} {status.phrase}\r\ncontent-type: application/json\r\n"
            self.transport.write(f"{head}content-length: {len(body)}\r\nconnection: close\r\n\r\n".encode() + body)
        if self.cycle:
            self.cycle.disconnected = True
        self.transport.close()
