"""uvicorn's HTTP protocol, with what it lacks: timeouts, bounds on headers and pipelining, and client certificates.

A connection has two timers. The read timer runs while a request's headers are due, and again while its body is. The
write timer runs while the client is not reading its answer. A request that breaks a bound is answered here, straight on
the transport, because it may never reach the application.

A connection that is closed with input unread is reset, and a client that is still sending then loses the answer. So
after an early last answer the connection *lingers*: it discards what comes, until the client closes or time is up.

This overrides uvicorn's private methods, which is why uvicorn is pinned to one minor release.
"""

import asyncio
from collections.abc import Callable
from http import HTTPStatus
from typing import Any, Literal, NamedTuple, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from vulcan.api.http import errors

# These are keys in a request's state, through which the protocol, the middleware and the handlers tell each other:
# the client's verified TLS certificate;
CERTIFICATE = "certificate"
# the headers to add to whatever is answered;
RESPONSE_HEADERS = "response_headers"
# that the client may read the answer as slowly as it likes;
NO_WRITE_TIMEOUT = "no_write_timeout"
# that the body may take any time, as long as it keeps coming;
SLOW_BODY = "slow_body"
# and that the request is to a signed URL, which a page of any origin may use.
ANY_ORIGIN = "any_origin"

MAX_HEADER_BYTES = 64 << 10
# This bounds one message on a WebSocket.
MAX_MESSAGE_BYTES = 16 << 20
# A slow body counts as still coming at this rate.
_SLOWEST_BYTES_PER_S = 100
_MAX_PIPELINED = 128
# Every client that does not read costs this much memory, beside what the kernel has taken.
_WRITE_BUFFER_BYTES = 16 << 10

_Part = Literal["headers", "body"]


class _AnswerTransport(NamedTuple):
    """All that uvicorn uses of a transport to send one answer."""

    write: Callable[[bytes], None]
    is_closing: Callable[[], bool]
    close: Callable[[], None]


class BoundedProtocol(HttpToolsProtocol):
    """One HTTP connection. uvicorn makes the instances, so the server sets the timeouts in a subclass."""

    header_timeout_s: float
    body_timeout_s: float
    write_timeout_s: float

    _read_timer: asyncio.TimerHandle | None = None
    _write_timer: asyncio.TimerHandle | None = None
    _is_reading_body = False
    # The bytes that have come since the last request ended, not counting a body.
    _header_bytes = 0
    _bytes_since_timer_start = 0
    # Once too many requests wait on this connection, it ends after their answers.
    _is_overfull = False
    _is_lingering = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        transport.set_write_buffer_limits(_WRITE_BUFFER_BYTES)
        if certificate := transport.get_extra_info("peercert"):
            # uvicorn copies this into the state of each request.
            self.app_state = {CERTIFICATE: certificate}
        self._start_read_timer("headers", self.header_timeout_s)

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_read_timer()
        self._stop_write_timer()
        if self.cycle:
            # This breaks a cycle of references, which would keep the request until the next garbage collection.
            self.cycle.transport = self.transport
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._is_lingering:
            self._unset_keepalive_if_required()
            return
        if self._is_overfull:
            return
        if not self._is_reading_body:
            self._header_bytes += len(data)
            if self._read_timer is None:
                self._start_read_timer("headers", self.header_timeout_s)
        self._bytes_since_timer_start += len(data)
        super().data_received(data)
        # This catches headers that never end. Those that do end are measured in `on_headers_complete`.
        if self._header_bytes > MAX_HEADER_BYTES:
            self._refuse_large_headers()

    def on_message_begin(self) -> None:
        if len(self.pipeline) >= _MAX_PIPELINED:
            self._is_overfull = True
            self.cycle.keep_alive = False
            # Only an exception stops the parser.
            raise ConnectionAbortedError
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        size_bytes = len(self.url) + sum(len(name) + len(value) for name, value in self.headers)
        if size_bytes > MAX_HEADER_BYTES:
            self._refuse_large_headers()
            raise ConnectionAbortedError
        self._is_reading_body = True
        self._header_bytes = 0
        self._start_read_timer("body", self.body_timeout_s)
        super().on_headers_complete()
        # A WebSocket's handshake gets no cycle.
        if self.cycle and self.cycle.scope is self.scope:
            transport = _AnswerTransport(self.transport.write, self.transport.is_closing, self._end_answers)
            self.cycle.transport = cast(asyncio.Transport, transport)

    def on_message_complete(self) -> None:
        self._is_reading_body = False
        self._stop_read_timer()
        super().on_message_complete()

    def handle_websocket_upgrade(self) -> None:
        self._stop_read_timer()
        super().handle_websocket_upgrade()

    def send_400_response(self, msg: str) -> None:
        # uvicorn also calls this when `on_message_begin` has stopped the parser, and the earlier answers are still due.
        if not self._is_overfull:
            self._refuse(HTTPStatus.BAD_REQUEST, "the request is not valid HTTP")

    def pause_writing(self) -> None:
        super().pause_writing()
        may_read_slowly = self.scope and self.scope["state"].get(NO_WRITE_TIMEOUT)
        if not may_read_slowly:
            self._write_timer = self.loop.call_later(self.write_timeout_s, self.transport.abort)

    def resume_writing(self) -> None:
        self._stop_write_timer()
        super().resume_writing()

    def _end_answers(self) -> None:
        """Close the connection, or let it linger if the answer is whole and the request is still coming."""
        if self._is_reading_body and self.cycle.response_complete:
            self._linger()
        else:
            self.transport.close()

    def _linger(self) -> None:
        if self.transport.is_closing():
            return
        self._is_lingering = True
        self._stop_read_timer()
        self._read_timer = self.loop.call_later(self.body_timeout_s, self.transport.close)
        self.flow.resume_reading()
        if self.transport.can_write_eof():
            self.transport.write_eof()

    def _start_read_timer(self, part: _Part, timeout_s: float) -> None:
        self._stop_read_timer()
        self._bytes_since_timer_start = 0
        self._read_timer = self.loop.call_later(timeout_s, self._on_read_timeout, part, timeout_s)

    def _on_read_timeout(self, part: _Part, timeout_s: float) -> None:
        if part == "body" and self._may_body_go_on(timeout_s):
            self._start_read_timer(part, timeout_s)
        else:
            self._refuse(HTTPStatus.REQUEST_TIMEOUT, f"the request's {part} did not arrive within {timeout_s:g} s")

    def _may_body_go_on(self, waited_s: float) -> bool:
        """Return whether the body is allowed to be slow, and is still coming or is only waiting for its handler."""
        if not self.scope["state"].get(SLOW_BODY) or self.cycle.response_complete:
            return False
        return self.flow.read_paused or self._bytes_since_timer_start >= _SLOWEST_BYTES_PER_S * waited_s

    def _stop_read_timer(self) -> None:
        if self._read_timer:
            self._read_timer.cancel()
            self._read_timer = None

    def _stop_write_timer(self) -> None:
        if self._write_timer:
            self._write_timer.cancel()

    def _refuse_large_headers(self) -> None:
        message = f"the request's line and headers exceed {MAX_HEADER_BYTES} bytes"
        self._refuse(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, message)

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        """Close the connection, after an error answer if one can still be sent."""
        if self.transport.is_closing():
            return
        if self._can_answer():
            self._write_error(status, message)
        if self.cycle:
            self.cycle.disconnected = True
        self.transport.close()

    def _can_answer(self) -> bool:
        """Return whether an answer now would neither break into another nor be the second to one request."""
        if not self.cycle or not self.cycle.response_started:
            return True
        return self.cycle.response_complete and not self._is_reading_body

    def _write_error(self, status: HTTPStatus, message: str) -> None:
        # The path chooses the envelope. There is no URL until the first request has begun.
        path = getattr(self, "url", b"").decode("latin-1").partition("?")[0]
        scope: Any = {"state": {}, "path": path}
        body = errors.answer(scope, errors.ApiError(status, message)).body
        head = (
            f"HTTP/1.1 {status.value} {status.phrase}\r\n"
            "content-type: application/json\r\n"
            f"content-length: {len(body)}\r\n"
            "connection: close\r\n\r\n"
        )
        self.transport.write(head.encode() + body)
