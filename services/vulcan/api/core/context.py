"""What a route handler works with.

Every process that listens has a `NodeContext`, which is enough for the probes and for an executor's own sandboxes and
ports. Only a process with the `api` role has views, and so a `Context`. A route that any node may serve calls
`node_context_of`, and a route that only an API node serves calls `context_of`.
"""

from datetime import UTC, datetime
from typing import cast

from vulcan.api.core.admission import Admission
from vulcan.api.core.jobs import Jobs
from vulcan.api.core.live_input import LiveInputs
from vulcan.api.core.sandboxes.placement import Placement
from vulcan.api.core.services.deployments import Services
from vulcan.api.core.uploads import Uploads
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


class NodeContext:
    """The parts that every listening node has, whatever its roles."""

    def __init__(self, settings: Settings, log: Log, changes: Changes) -> None:
        self.settings = settings
        self.log = log
        self.gate = Gate(settings, log)
        self.buffers = Buffers(settings.buffers_mb << 20)
        self.streams = Streams(settings, changes, self.gate.authenticator.keys)
        self.admission = Admission(settings, log, self.gate.quotas)
        self.placement = Placement(log, self.admission.router)
        # This is set once the process's executor, if it has one, is up.
        self.executor: LocalExecutor | None = None

    @property
    def node_id(self) -> str:
        """The id of this process's executor, or "" if it has none."""
        return self.executor.node_id if self.executor else ""


class Context(NodeContext):
    """The parts of an API node: those of every node, the views, and the commands and queries that need the views."""

    def __init__(self, settings: Settings, log: Log, views: Views) -> None:
        super().__init__(settings, log, views.changes)
        self.views = views
        self.jobs = Jobs(settings, log, self.admission)
        self.live_inputs = LiveInputs(log, settings.max_request_bytes)
        self.services = Services(settings, log, views, self.admission, self.streams)
        self.uploads = Uploads(settings, log)
        self.workflows = Workflows(settings, log, views)
        self.workloads = Workloads(log, views, self.admission, self.streams, self.workflows)

    async def check_backends(self) -> str:
        """Return what the readiness probe should report if no executor can run anything, and otherwise ""."""
        now = datetime.now(UTC)
        if any(node.backends and node.takes_work(now) for node in self.log.nodes.executors.values()):
            return ""
        return "no node offers a backend; `vulcan doctor` on a node says what to install"


def make_context(settings: Settings, log: Log, views: Views | None) -> NodeContext:
    """Return a `Context` for an API node, which passes its views, and a plain `NodeContext` for any other node."""
    if views is None:
        return NodeContext(settings, log, Changes())
    return Context(settings, log, views)


def node_context_of(connection: Connection) -> NodeContext:
    """Return the context of a request to a route that any listening node may serve."""
    return cast(NodeContext, connection.app.state.context)


def context_of(connection: Connection) -> Context:
    """Return the context of a request to a route that only an API node serves."""
    return cast(Context, connection.app.state.context)
