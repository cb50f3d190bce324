"""What a route handler works with."""

from datetime import UTC, datetime
from typing import cast

from vulcan.api.admission import Admission
from vulcan.api.buffers import Buffers
from vulcan.api.identity.gate import Gate
from vulcan.api.inputs import Connection
from vulcan.api.jobs import Jobs
from vulcan.api.placement import Placement
from vulcan.api.streaming import Streams
from vulcan.api.workflows import Workflows
from vulcan.api.workloads import Workloads
from vulcan.hosting import Hosting
from vulcan.settings import Settings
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
        self.hosting: Hosting | None = None
        self.has_views = views is not None
        if views:
            self.views = views
            self.jobs = Jobs(settings, log, self.admission)
            self.workflows = Workflows(settings, log, views)
            self.workloads = Workloads(log, views, self.admission, self.streams, self.workflows)

    @property
    def node_id(self) -> str:
        return self.hosting.node_id if self.hosting else ""

    async def check_backends(self) -> str:
        now = datetime.now(UTC)
        usable = any(node.backends and node.takes_work(now) for node in self.log.nodes.executors.values())
        return "" if usable else "no node offers a backend; `vulcan doctor` on a node says what to install"


def context_of(connection: Connection) -> Context:
    return cast(Context, connection.app.state.context)
