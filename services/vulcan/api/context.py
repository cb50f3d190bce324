"""What a route handler works with."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import cast

from vulcan.api.inputs import HttpRequest
from vulcan.api.streaming import Streams
from vulcan.api.workloads import Workloads
from vulcan.routing import Router
from vulcan.settings import Settings
from vulcan_events.log import Log
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.views import Views


@dataclass(frozen=True)
class Context:
    settings: Settings
    log: Log
    views: Views
    streams: Streams
    workloads: Workloads

    @classmethod
    def of(cls, settings: Settings, log: Log, views: Views) -> "Context":
        streams = Streams(views.changes, settings.max_streams, settings.sse_heartbeat_s)
        return cls(settings, log, views, streams, Workloads(settings, log, views, Router(settings), streams))

    async def check_views(self) -> str:
        await self.views.events_applied.reload()
        with suppress(LogUnavailable):
            await self.current_views()
        return ""

    async def check_backends(self) -> str:
        now = datetime.now(UTC)
        usable = any(node.backends and node.takes_work(now) for node in self.log.nodes.known.values())
        return "" if usable else "no node offers a backend; `vulcan doctor` on a node says what to install"

    async def current_views(self) -> Views:
        """The views, once they hold every write acknowledged so far."""
        await self.views.catch_up(await self.log.events.head())
        return self.views


def context_of(request: HttpRequest) -> Context:
    return cast(Context, request.app.state.context)
