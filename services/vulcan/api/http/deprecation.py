"""Telling clients that a later release will replace a route. Its handler states `sunset=Deprecation(...)`."""

from dataclasses import dataclass
from datetime import datetime
from email.utils import format_datetime

from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http.protocol import RESPONSE_HEADERS


@dataclass(frozen=True)
class Deprecation:
    """The date on which a route ends, and the route that replaces it."""

    # This is in UTC, and at least three months after the release that announces it.
    sunset: datetime
    successor: str


def announce(app: ASGIApp) -> ASGIApp:
    """Add the `Sunset` and `Link` headers to every answer of a deprecated route."""

    async def announcing(scope: Scope, receive: Receive, send: Send) -> None:
        if deprecation := scope["route_handler"].opt.get("sunset"):
            headers = scope["state"][RESPONSE_HEADERS]
            headers["sunset"] = format_datetime(deprecation.sunset, usegmt=True)
            headers["link"] = f'<{deprecation.successor}>; rel="successor-version"'
        await app(scope, receive, send)

    return announcing
