"""The routes about the server itself."""

from datetime import UTC, datetime
from typing import Any

from litestar import Response, get
from msgspec import Struct
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from vulcan.api import openapi
from vulcan.api.context import context_of
from vulcan.api.inputs import HttpRequest
from vulcan.api.openapi import Contract
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.database import ViewsUnavailable

_OK = "ok"


class Health(Struct):
    status: str


class Readiness(Struct, omit_defaults=True):
    status: str
    # For `log`, `views` and `backends`: "ok", or what is wrong.
    checks: dict[str, str]
    error: str = ""


@get("/healthz", contract=Contract({200: Health}))
async def health() -> Health:
    """Whether the process is up."""
    return Health(_OK)


@get("/readyz", contract=Contract({200: Readiness, 503: Readiness}))
async def readiness(request: HttpRequest) -> Response[Readiness]:
    """Whether the log, the views and a backend are usable."""
    context = context_of(request)
    checks = dict.fromkeys(("log", "views", "backends"), _OK)
    head = 0
    try:
        head = await context.log.events.head()
    except LogUnavailable as error:
        checks["log"] = str(error)
    try:
        await context.views.events_applied.reload()
        await context.views.catch_up(head)
    except ViewsUnavailable as error:
        checks["views"] = str(error)
    now = datetime.now(UTC)
    if not any(node.backends and node.takes_work(now) for node in context.log.nodes.known.values()):
        checks["backends"] = "no node offers a backend; `vulcan doctor` on a node says what to install"
    if problems := [text for text in checks.values() if text != _OK]:
        return Response(Readiness("unavailable", checks, problems[0]), status_code=503, headers={"Retry-After": "1"})
    return Response(Readiness(_OK, checks))


@get("/metrics", contract=Contract({200: "text/plain"}))
async def metrics() -> Response[bytes]:
    """Prometheus metrics."""
    return Response(generate_latest(), headers={"content-type": CONTENT_TYPE_PLAIN_0_0_4})


@get("/openapi.json", contract=Contract({200: dict[str, Any]}))
async def openapi_document(request: HttpRequest) -> dict[str, Any]:
    """This document."""
    return openapi.document(request.app.routes)


ROUTES = [health, readiness, metrics, openapi_document]
