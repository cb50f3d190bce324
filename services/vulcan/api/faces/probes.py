"""The routes about the server itself, which every listening node serves: health, readiness, metrics and OpenAPI."""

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
_NO_TENANT = ""
Check = Callable[[], Awaitable[str | None]]


@dataclass(frozen=True)
class Probes:
    """What the process's roles give these routes to run."""

    # Each returns what is wrong with a part, if anything.
    checks: dict[str, Check] = field(default_factory=dict)
    # Each sets gauges whose values must be fetched, and so runs only when the metrics are read.
    gauges: list[Check] = field(default_factory=list)


class Health(Struct):
    status: str


class Readiness(Struct, omit_defaults=True):
    status: str
    # Each of `log`, `views` and `backends` is "ok", or says what is wrong.
    checks: dict[str, str]
    error: str = ""


async def _run(check: Check) -> str:
    """Return "ok", or what the check found to be wrong."""
    try:
        return await check() or _OK
    except (LogUnavailable, ViewsUnavailable) as error:
        return str(error)


@get("/healthz", access=Access.PUBLIC, contract=Contract({200: Health}))
async def health() -> Health:
    """Say whether the process is up."""
    return Health(_OK)


@get("/readyz", access=Access.PUBLIC, contract=Contract({200: Readiness, 503: Readiness}))
async def readiness(request: HttpRequest) -> Response[Readiness]:
    """Say whether the parts that this process needs are usable: the log, the views, a backend."""
    wanted = request.app.state.probes.checks
    findings = await asyncio.gather(*map(_run, wanted.values()))
    checks = dict(zip(wanted, findings, strict=True))
    problems = [finding for finding in findings if finding != _OK]
    if problems:
        return Response(Readiness("unavailable", checks, problems[0]), status_code=503, headers={"Retry-After": "1"})
    return Response(Readiness(_OK, checks))


@get("/metrics", access=Access.PUBLIC, contract=Contract({200: "text/plain"}))
async def metrics(request: HttpRequest) -> Response[bytes]:
    """Get the Prometheus metrics."""
    await asyncio.gather(*map(_run, request.app.state.probes.gauges))
    return Response(generate_latest(), headers={"content-type": CONTENT_TYPE_PLAIN_0_0_4})


@get("/openapi.json", access=Access.PUBLIC, contract=Contract({200: dict[str, Any]}))
async def openapi_document(request: HttpRequest) -> Response[bytes]:
    """Get this document."""
    encoded = await in_thread(_NO_TENANT, partial(_encoded_document, request.app))
    return Response(encoded, media_type=JSON)


@cache
def _encoded_document(app: Litestar) -> bytes:
    return msgspec.json.encode(openapi.document(app.routes))


ROUTES = [health, readiness, metrics, openapi_document]
