"""What a route handler works with."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, cast

from litestar.connection import ASGIConnection

from vulcan.api.admission import Admission
from vulcan.api.identity.gate import Gate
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
    admission: Admission
    workloads: Workloads

    @classmethod
    def of(cls, settings: Settings, log: Log, views: Views, gate: Gate) -> "Context":
        streams = Streams(settings, views.changes, gate.authenticator.keys)
        admission = Admission(settings, log, gate.quotas)
        return cls(settings, log, views, streams, admission, Workloads(log, views, admission, streams))

    async def check_backends(self) -> str:
        now = datetime.now(UTC)
        usable = any(node.backends and node.takes_work(now) for node in self.log.nodes.known.values())
        return "" if usable else "no node offers a backend; `vulcan doctor` on a node says what to install"

    async def current_views(self) -> Views:
        """The views, once they hold every write acknowledged so far."""
        await self.views.catch_up(await self.log.events.head())
        return self.views


def context_of(connection: ASGIConnection[Any, Any, Any, Any]) -> Context:
    return cast(Context, connection.app.state.context)
