"""The routes about the server itself."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import msgspec
from litestar import Litestar, Response, get
from msgspec import Struct
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from vulcan.api.http import openapi
from vulcan.api.http.identity import Access
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import JSON, Contract
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.long_work import in_thread
from vulcan_projections.database import ViewsUnavailable

_OK = "ok"
Check = Callable[[], Awaitable[str | None]]


@dataclass(frozen=True)
class Probes:
    # Each gives what is wrong with a part, if anything.
    checks: dict[str, Check] = field(default_factory=dict)
    # Each sets gauges that take a request to know.
    gauges: list[Check] = field(default_factory=list)


class Health(Struct):
    status: str


class Readiness(Struct, omit_defaults=True):
    status: str
    # For `log`, `views` and `backends`: "ok", or what is wrong.
    checks: dict[str, str]
    error: str = ""


async def _run(check: Check) -> str:
    try:
        return await check() or _OK
    except (LogUnavailable, ViewsUnavailable) as error:
        return str(error)


@get("/healthz", access=Access.PUBLIC, contract=Contract({200: Health}))
async def health() -> Health:
    """Whether the process is up."""
    return Health(_OK)


@get("/readyz", access=Access.PUBLIC, contract=Contract({200: Readiness, 503: Readiness}))
async def readiness(request: HttpRequest) -> Response[Readiness]:
    """Whether the parts that this process needs are usable: the log, the views, a backend."""
    wanted = request.app.state.probes.checks
    checks = dict(zip(wanted, await asyncio.gather(*map(_run, wanted.values())), strict=True))
    if problems := [text for text in checks.values() if text != _OK]:
        return Response(Readiness("unavailable", checks, problems[0]), status_code=503, headers={"Retry-After": "1"})
    return Response(Readiness(_OK, checks))


@get("/metrics", access=Access.PUBLIC, contract=Contract({200: "text/plain"}))
async def metrics(request: HttpRequest) -> Response[bytes]:
    """Prometheus metrics."""
    await asyncio.gather(*map(_run, request.app.state.probes.gauges))
    return Response(generate_latest(), headers={"content-type": CONTENT_TYPE_PLAIN_0_0_4})


@get("/openapi.json", access=Access.PUBLIC, contract=Contract({200: dict[str, Any]}))
async def openapi_document(request: HttpRequest) -> Response[bytes]:
    """This document."""
    return Response(await in_thread("", partial(_encoded_document, request.app)), media_type=JSON)


@cache
def _encoded_document(app: Litestar) -> bytes:
    return msgspec.json.encode(openapi.document(app.routes))


ROUTES = [health, readiness, metrics, openapi_document]
