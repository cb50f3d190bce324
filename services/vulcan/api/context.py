"""What a route handler works with."""

from dataclasses import dataclass
from typing import cast

from vulcan.api.inputs import HttpRequest
from vulcan.api.streaming import Streams
from vulcan.api.workloads import Workloads
from vulcan.settings import Settings
from vulcan_events.log import Log
from vulcan_projections.views import Views


@dataclass(frozen=True)
class Context:
    settings: Settings
    log: Log
    views: Views
    streams: Streams
    workloads: Workloads

    async def current_views(self) -> Views:
        """The views, once they hold every write acknowledged so far."""
        await self.views.catch_up(await self.log.events.head())
        return self.views


def context_of(request: HttpRequest) -> Context:
    return cast(Context, request.app.state.context)
