"""Marking a route that a later release will replace: `sunset=Deprecation(...)` on its handler."""

from dataclasses import dataclass
from datetime import datetime
from email.utils import format_datetime

from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.http.protocol import RESPONSE_HEADERS


@dataclass(frozen=True)
class Deprecation:
    # In UTC, and at least three months after the release that announces it.
    sunset: datetime
    successor: str


def announce(app: ASGIApp) -> ASGIApp:
    async def announcing(scope: Scope, receive: Receive, send: Send) -> None:
        if marked := scope["route_handler"].opt.get("sunset"):
            link = f'<{marked.successor}>; rel="successor-version"'
            scope["state"][RESPONSE_HEADERS] |= {"sunset": format_datetime(marked.sunset, usegmt=True), "link": link}
        await app(scope, receive, send)

    return announcing
