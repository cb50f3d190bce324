"""What a route handler works with."""

from datetime import UTC, datetime
from typing import cast

from vulcan.api.core.admission import Admission
from vulcan.api.core.jobs import Jobs
from vulcan.api.core.placement import Placement
from vulcan.api.core.workflows import Workflows
from vulcan.api.core.workloads import Workloads
from vulcan.api.http.buffers import Buffers
from vulcan.api.http.identity.gate import Gate
from vulcan.api.http.inputs import Connection
from vulcan.api.http.streaming import Streams
from vulcan.sandbox import LocalExecutor
from vulcan.server.settings import Settings
from vulcan_events.log import Log
from vulcan_projections.changes import Changes
from vulcan_projections.views import Views


class Context:
    def __init__(self, settings: Settings, log: Log, views: Views | None) -> None:
        """Only an API node has views, and only it serves the routes that need them."""
        self.settings = settings
        self.log = log
        self.gate = Gate(settings, log)
        self.buffers = Buffers(settings.buffers_mb << 20)
        self.streams = Streams(settings, views.changes if views else Changes(), self.gate.authenticator.keys)
        self.admission = Admission(settings, log, self.gate.quotas)
        self.placement = Placement(log, self.admission.router)
        # Set once this process's executor, if it has one, is up.
        self.executor: LocalExecutor | None = None
        self.has_views = views is not None
        if views:
            self.views = views
            self.jobs = Jobs(settings, log, self.admission)
            self.workflows = Workflows(settings, log, views)
            self.workloads = Workloads(log, views, self.admission, self.streams, self.workflows)

    @property
    def node_id(self) -> str:
        return self.executor.node_id if self.executor else ""

    async def check_backends(self) -> str:
        now = datetime.now(UTC)
        usable = any(node.backends and node.takes_work(now) for node in self.log.nodes.executors.values())
        return "" if usable else "no node offers a backend; `vulcan doctor` on a node says what to install"


def context_of(connection: Connection) -> Context:
    return cast(Context, connection.app.state.context)
