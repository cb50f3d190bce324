"""Sends the SDK's requests, with what makes them dependable: safe retries, redirects, and streams that resume.

A request is sent again only where that cannot repeat its effect:

- Any request is repeated if no connection was made, or if the answer is 429. Neither has changed anything.
- After a broken connection, a 502, a 503 or a 504, nobody knows whether it took effect. Only a request that
  `is_repeatable` is then sent again.

The pauses between tries double, and a call gives up `retry_s` after its first failure.
"""

import random
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import aclosing, asynccontextmanager
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar
from urllib.parse import quote

import httpx
import msgspec

from vulcan.client import sse
from vulcan.client.connection import CONNECT_TIMEOUT_S
from vulcan.client.errors import ApiError, Unreachable, VulcanError, error_from_response
from vulcan.client.modes import Mode

T = TypeVar("T")

# This is how long one request asks the server to wait. Proxies commonly cut a silence of a minute.
LONG_POLL_S = 30
_READ_TIMEOUT_S = 2 * LONG_POLL_S
_MAX_REDIRECTS = 8
_PAGE_SIZE = 100
# This is the most that an exec takes in one request.
_INPUT_PIECE_BYTES = 1 << 20
_UPLOAD_PIECE_BYTES = 256 * 1024
_BASE_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2
# A server that has never answered is more likely misnamed than restarting, so no longer pause is made for it.
_FIRST_CONTACT_PAUSE_S = 0.25
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout)
_OUTCOME_UNKNOWN = (HTTPStatus.BAD_GATEWAY, HTTPStatus.SERVICE_UNAVAILABLE, HTTPStatus.GATEWAY_TIMEOUT)


@dataclass
class Request:
    """A request to the server, in a form that can be sent more than once."""

    method: str
    # This is a path on the client's server, or the whole URL of a sandbox's worker.
    url: str
    _: KW_ONLY
    json: object = None
    # A parameter whose value is None is left out.
    query: Mapping[str, Any] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    # A body that is not JSON comes from this function, afresh for each try.
    content: Callable[[], Iterable[bytes]] | None = None
    # The answer to a slow request may take any time, so it has no timeout.
    is_slow: bool = False
    # A caller sets this on a DELETE or a POST if it can handle the answer that a repeat gets.
    may_repeat: bool = False

    @property
    def is_repeatable(self) -> bool:
        """Whether sending the request twice has the same effect as sending it once."""
        return self.may_repeat or self.method in ("GET", "PUT", "PATCH") or "Idempotency-Key" in self.headers


class Answer(NamedTuple):
    """The body of a successful response, and the URL that gave it after any redirects."""

    content: bytes
    url: httpx.URL


def path_segment(name: object) -> str:
    """Quote an id that the user gave, so that it is exactly one segment of a path."""
    if name in ("", ".", ".."):
        raise VulcanError(f"{name!r} is not an id")
    return quote(str(name), safe="")


def decode(content: object, shape: type[T]) -> T:
    """Convert JSON text, or a value that was parsed from it, to the type `shape`."""
    try:
        if isinstance(content, bytes | str):
            return msgspec.json.decode(content or b"null", type=shape)
        return msgspec.convert(content, shape)
    except msgspec.DecodeError as error:
        raise VulcanError(f"the server did not answer as Vulcan does: {error}") from None


def input_requests(url: str, data: str | bytes, *, close: bool) -> Iterator[Request]:
    """Yield the requests that send data to an open stdin, a piece at a time. There is always at least one."""
    encoded = data.encode() if isinstance(data, str) else data
    for start in range(0, max(1, len(encoded)), _INPUT_PIECE_BYTES):
        piece = encoded[start : start + _INPUT_PIECE_BYTES]
        is_last = start + len(piece) == len(encoded)
        headers = {"Content-Type": "application/octet-stream", "Content-Length": str(len(piece))}
        yield Request("POST", url, query={"close": close and is_last}, headers=headers, content=partial(list, [piece]))


def file_pieces(path: Path) -> Iterator[bytes]:
    """Yield a file's content in pieces, as the body of a request."""
    with path.open("rb") as file:
        while piece := file.read(_UPLOAD_PIECE_BYTES):
            yield piece


def long_polls(timeout_s: float | None) -> Iterator[float]:
    """Yield how long each of a series of requests should ask the server to wait.

    It yields at least once, and never ends: once `timeout_s` has passed, it raises TimeoutError.
    """
    if timeout_s is None:
        while True:
            yield LONG_POLL_S
    deadline = time.monotonic() + timeout_s
    while True:
        remaining_s = max(0, deadline - time.monotonic())
        yield round(min(LONG_POLL_S, remaining_s), 3)
        if time.monotonic() >= deadline:
            raise TimeoutError(f"it has not finished after {timeout_s} s, and goes on")


class _Retries:
    """The pauses between the tries of one call, which may go on for `limit_s` after its first failure."""

    def __init__(self, limit_s: float) -> None:
        self._limit_s = limit_s
        self._failures = 0
        self._first_failed_at = 0.0

    def next_pause_s(self, at_least_s: float = 0) -> float | None:
        """Count a failure, and return how long to wait before the next try, or None to give up."""
        # This is the only module that the SDK shares with the server. Importing the SDK does not load its package.
        from vulcan_events import backoff

        now = time.monotonic()
        if self._failures == 0:
            self._first_failed_at = now
        self._failures += 1
        jitter = random.uniform(0.5, 1)
        pause_s = max(at_least_s, jitter * backoff.pause_s(self._failures, _BASE_PAUSE_S, _LONGEST_PAUSE_S))
        if now + pause_s - self._first_failed_at < self._limit_s:
            return pause_s
        return None


class Transport(Generic[Mode]):
    """A client's way to its server. The sandboxes that the client returns share it."""

    def __init__(self, mode: Mode, retry_s: float, make_token: Callable[[], str] | None) -> None:
        self.mode: Mode = mode
        self._retry_s = retry_s
        self._make_token = make_token
        self._has_answered = False

    async def fetch(self, request: Request) -> Answer:
        """Send a request, and read all of its answer."""
        retries = _Retries(self._retry_s)
        while True:
            try:
                async with self.open(request) as response:
                    return Answer(await self._read(response), response.url)
            except httpx.HTTPError as error:
                if not request.is_repeatable:
                    raise self._unreachable(error) from None
                await self._pause_or_give_up(error, retries)

    async def json(self, shape: type[T], request: Request) -> T:
        """Send a request, and return its JSON answer as the type `shape`."""
        answer = await self.fetch(request)
        return decode(answer.content, shape)

    async def pages(self, path: str, key: str, limit: int | None, **query: Any) -> list[dict[str, Any]]:
        """Return up to `limit` items of a paged list, whose pages hold their items under `key`."""
        page_size = _PAGE_SIZE if limit is None else min(_PAGE_SIZE, limit)
        # Lists are newest first, so an item that is added meanwhile makes the next page repeat an older one.
        by_id: dict[object, dict[str, Any]] = {}
        offset = 0
        while limit is None or len(by_id) < limit:
            request = Request("GET", path, query=query | {"offset": offset, "limit": page_size})
            page = await self.json(dict[str, Any], request)
            items = page[key]
            for item in items:
                by_id[_id_of(item)] = item
            offset += len(items)
            if not items or offset >= page["total"]:
                break
        return list(by_id.values())[:limit]

    async def events(self, path: str, **query: Any) -> AsyncGenerator[sse.ServerEvent, None]:
        """Yield server-sent events until the event `done`. A broken stream is resumed without gap or repeat."""
        retries = _Retries(self._retry_s)
        last_id = ""
        while True:
            parser = sse.Parser(last_id)
            headers = {"Last-Event-ID": last_id} if last_id else {}
            request = Request("GET", path, query=query, headers=headers)
            try:
                async with self.open(request) as response, aclosing(self.mode.pieces(response)) as pieces:
                    async for piece in pieces:
                        # The stream works, so its next break gets the full time to recover.
                        retries = _Retries(self._retry_s)
                        for event in parser.feed(piece):
                            if event.name == "done":
                                return
                            yield event
                raise httpx.ReadError("the stream ended early")
            except httpx.HTTPError as error:
                await self._pause_or_give_up(error, retries)
            last_id = parser.last_id

    @asynccontextmanager
    async def open(self, request: Request) -> AsyncIterator[httpx.Response]:
        """Send a request until it succeeds, and give the response. Reading its body may raise httpx's errors."""
        retries = _Retries(self._retry_s)
        while True:
            response = await self._send_until_answered(request, retries)
            try:
                if response.is_success:
                    yield response
                    return
                error = error_from_response(response, await self._read(response))
            finally:
                await self.mode.release(response)
            if not _may_try_again(request, error.status):
                raise error
            pause_s = retries.next_pause_s(at_least_s=_retry_after_s(response))
            if pause_s is None:
                raise error
            await self.mode.sleep(pause_s)

    async def _send_until_answered(self, request: Request, retries: _Retries) -> httpx.Response:
        while True:
            try:
                return await self._send(request)
            except httpx.HTTPError as error:
                if not (request.is_repeatable or isinstance(error, _NEVER_SENT)):
                    raise self._unreachable(error) from None
                await self._pause_or_give_up(error, retries)

    async def _send(self, request: Request) -> httpx.Response:
        """Send a request once, and follow its redirects.

        httpx would drop the credential on the way from a broker to its worker, which needs it.
        """
        headers = dict(request.headers)
        if self._make_token:
            headers["Authorization"] = f"Bearer {self._make_token()}"
        body = None
        if request.json is not None:
            body = msgspec.json.encode(request.json)
            headers["Content-Type"] = "application/json"
        query = {name: value for name, value in request.query.items() if value is not None}
        url = httpx.URL(request.url, params=query)
        timeout = httpx.Timeout(None if request.is_slow else _READ_TIMEOUT_S, connect=CONNECT_TIMEOUT_S)

        for _ in range(_MAX_REDIRECTS):
            content = self.mode.body(request.content()) if request.content else body
            built = self.mode.http.build_request(request.method, url, content=content, headers=headers, timeout=timeout)
            response = await self.mode.send(built)
            self._has_answered = True
            if response.status_code != HTTPStatus.TEMPORARY_REDIRECT or "location" not in response.headers:
                return response
            await self.mode.release(response)
            url = built.url.join(response.headers["location"])
            if built.url.scheme == "https" and url.scheme == "http":
                message = f"the server redirects to {url}, which would send the credential in clear"
                raise ApiError(message, response.status_code)
        raise ApiError("the server redirects without end", response.status_code)

    async def _read(self, response: httpx.Response) -> bytes:
        return b"".join([piece async for piece in self.mode.pieces(response)])

    async def _pause_or_give_up(self, error: httpx.HTTPError, retries: _Retries) -> None:
        """Wait before the try that follows a failed connection, or raise Unreachable if none is to follow."""
        pause_s = retries.next_pause_s()
        never_reached = isinstance(error, _NEVER_SENT) and not self._has_answered
        if pause_s is None or (never_reached and pause_s > _FIRST_CONTACT_PAUSE_S):
            raise self._unreachable(error) from None
        await self.mode.sleep(pause_s)

    def _unreachable(self, error: httpx.HTTPError) -> Unreachable:
        url_without_password = self.mode.http.base_url.copy_with(userinfo=b"")
        # Under asyncio, a timeout or a reset connection has no message.
        cause = str(error) or type(error).__name__
        if isinstance(error, _NEVER_SENT) and not self._has_answered:
            cause += ". Start a server with `vulcan serve`, or set VULCAN_URL"
        return Unreachable(f"cannot reach Vulcan at {url_without_password}: {cause}")


class Resource(Generic[Mode]):
    """The base of the classes whose methods call the server."""

    def __init__(self, transport: Transport[Mode]) -> None:
        self._transport: Transport[Mode] = transport
        self._mode: Mode = transport.mode


def _id_of(item: dict[str, Any]) -> object:
    """Return the id of a list's item. It is the first field with a name such as `id` or `sandbox_id`."""
    return next(value for name, value in item.items() if name.endswith("id"))


def _may_try_again(request: Request, status: int) -> bool:
    if status == HTTPStatus.TOO_MANY_REQUESTS:
        return True
    return status in _OUTCOME_UNKNOWN and request.is_repeatable


def _retry_after_s(response: httpx.Response) -> int:
    header = response.headers.get("retry-after", "")
    return int(header) if header.isdecimal() else 0
