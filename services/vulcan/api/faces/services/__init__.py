"""The /services face: supervised services, their events and logs, and /health."""

from vulcan.api.faces.services import deployments, health, links, ports, streams

ROUTES = [*deployments.ROUTES, *links.ROUTES, *streams.ROUTES, *health.ROUTES]
# An executor that listens serves these for its own instances. Their handlers may use no more than a `NodeContext`.
WORKER_ROUTES = ports.ROUTES
