"""Requests, with what makes them dependable: safe retries, redirects, and streams that resume."""

import random
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar
from urllib.parse import quote

import httpx
import msgspec

from vulcan.client import sse
from vulcan.client.errors import ApiError, Unreachable, VulcanError, refusal
from vulcan.client.modes import Mode
from vulcan_events import backoff

T = TypeVar("T")
# How long one request asks the server to wait. Proxies commonly cut a silence of a minute.
WAIT_S = 30
_MAX_REDIRECTS = 8
# A server that has never answered is more likely misnamed than restarting, so it is not waited for longer.
_FIRST_CONTACT_PAUSE_S = 0.25
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout)


@dataclass
class Request:
    method: str
    # A path, or a worker's URL.
    url: str
    json: object = None
    query: Mapping[str, Any] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    # Gives the body afresh for each try.
    content: Callable[[], Iterable[bytes]] | None = None
    is_slow: bool = False
    # For a DELETE whose caller knows what a repeat answers.
    may_repeat: bool = False

    @property
    def is_repeatable(self) -> bool:
        return self.may_repeat or self.method in ("GET", "PUT", "PATCH") or "Idempotency-Key" in self.headers


def segment(name: object) -> str:
    """A user's text as one part of a path."""
    if name in ("", ".", ".."):
        raise VulcanError(f"{name!r} is not an id")
    return quote(str(name), safe="")


def decoded(content: object, shape: type[T]) -> T:
    try:
        if isinstance(content, bytes | str):
            return msgspec.json.decode(content or b"null", type=shape)
        return msgspec.convert(content, shape)
    except msgspec.DecodeError as error:
        raise VulcanError(f"the server did not answer as Vulcan does: {error}") from None


class _Patience:
    def __init__(self, seconds: float) -> None:
        self._seconds, self._failures, self._since = seconds, 0, 0.0

    def pause(self, at_least_s: float = 0) -> float | None:
        """How long to wait before the next try, or None to give up."""
        self._since, self._failures = self._since or time.monotonic(), self._failures + 1
        pause_s = max(at_least_s, backoff.pause_s(self._failures, 0.05, 2) * random.uniform(0.5, 1))
        return pause_s if time.monotonic() + pause_s - self._since < self._seconds else None


class Calling(Generic[Mode]):
    def __init__(self, mode: Mode, retry_s: float, token: Callable[[], str] | None) -> None:
        self.mode: Mode = mode
        self._retry_s = retry_s
        self._token = token
        self._has_answered = False

    async def fetch(self, request: Request) -> tuple[bytes, httpx.URL]:
        """The body, and where it came from."""
        patience = _Patience(self._retry_s)
        while True:
            try:
                async with self.open(request) as response:
                    return await self._read(response), response.url
            except httpx.HTTPError as error:
                await self._after_break(error, patience if request.is_repeatable else _Patience(0))

    async def json(self, shape: type[T], request: Request) -> T:
        return decoded((await self.fetch(request))[0], shape)

    async def pages(self, path: str, key: str, limit: int | None, **query: Any) -> list[dict[str, Any]]:
        """Lists are newest first, so what is added meanwhile repeats items on the next page. Those are dropped."""
        found: dict[object, dict[str, Any]] = {}
        offset = 0
        while limit is None or len(found) < limit:
            paging = {"offset": offset, "limit": 100 if limit is None else min(100, limit)}
            page = await self.json(dict[str, Any], Request("GET", path, query=query | paging))
            found |= {next(each[name] for name in each if name.endswith("id")): each for each in page[key]}
            if not page[key] or (offset := offset + len(page[key])) >= page["total"]:
                break
        return list(found.values())[:limit]

    async def events(self, path: str, **query: Any) -> AsyncGenerator[sse.ServerEvent, None]:
        """Until `done`, without gap or repeat."""
        parser, patience = sse.Parser(), _Patience(self._retry_s)
        while True:
            parser = sse.Parser(parser.last_id)
            resumed = Request(
                "GET", path, query=query, headers={"Last-Event-ID": parser.last_id} if parser.last_id else {}
            )
            try:
                async with self.open(resumed) as response, aclosing(self.mode.pieces(response)) as pieces:
                    async for piece in pieces:
                        patience = _Patience(self._retry_s)
                        for event in parser.feed(piece):
                            if event.name == "done":
                                return
                            yield event
                raise httpx.ReadError("the stream ended early")
            except httpx.HTTPError as error:
                await self._after_break(error, patience)

    @asynccontextmanager
    async def open(self, request: Request) -> AsyncIterator[httpx.Response]:
        """A successful answer, whose body is still to be read. Reading it may raise httpx's errors."""
        patience = _Patience(self._retry_s)
        while True:
            try:
                response = await self._send(request)
            except httpx.HTTPError as error:
                safe = request.is_repeatable or isinstance(error, _NEVER_SENT)
                await self._after_break(error, patience if safe else _Patience(0))
                continue
            try:
                if response.is_success:
                    yield response
                    return
                refused = refusal(response, await self._read(response))
            finally:
                await self.mode.release(response)
            # A 429 has changed nothing, and after the others nobody knows.
            again = refused.status == 429 or (refused.status in (502, 503, 504) and request.is_repeatable)
            asked = response.headers.get("retry-after", "")
            if not again or (pause_s := patience.pause(int(asked) if asked.isdecimal() else 0)) is None:
                raise refused
            await self.mode.sleep(pause_s)

    async def _send(self, request: Request) -> httpx.Response:
        """Unlike httpx, this takes the credential along to a broker's worker."""
        headers = {**request.headers} | ({"Authorization": f"Bearer {self._token()}"} if self._token else {})
        body = None if request.json is None else msgspec.json.encode(request.json)
        headers |= {"Content-Type": "application/json"} if body else {}
        query = {name: value for name, value in request.query.items() if value is not None}
        url = httpx.URL(request.url, params=query)
        timeout = httpx.Timeout(None if request.is_slow else 2 * WAIT_S, connect=5)
        for _ in range(_MAX_REDIRECTS):
            content = self.mode.body(request.content()) if request.content else body
            built = self.mode.http.build_request(request.method, url, content=content, headers=headers, timeout=timeout)
            response = await self.mode.send(built)
            self._has_answered = True
            if response.status_code != 307 or "location" not in response.headers:
                return response
            await self.mode.release(response)
            url = built.url.join(response.headers["location"])
            if (built.url.scheme, url.scheme) == ("https", "http"):
                raise ApiError(f"the server redirects to {url}, which would send the credential in clear", 307)
        raise ApiError("the server redirects without end", 307)

    async def _read(self, response: httpx.Response) -> bytes:
        return b"".join([piece async for piece in self.mode.pieces(response)])

    async def _after_break(self, error: httpx.HTTPError, patience: _Patience) -> None:
        is_stranger = isinstance(error, _NEVER_SENT) and not self._has_answered
        pause_s = patience.pause()
        if pause_s is None or (is_stranger and pause_s > _FIRST_CONTACT_PAUSE_S):
            place = self.mode.http.base_url.copy_with(userinfo=b"")
            raise Unreachable(f"cannot reach Vulcan at {place}: {error or type(error).__name__}") from None
        await self.mode.sleep(pause_s)


class Calls(Generic[Mode]):
    """The base of whatever has methods that call the server."""

    def __init__(self, calling: Calling[Mode]) -> None:
        self._calling: Calling[Mode] = calling
        self._mode: Mode = calling.mode
