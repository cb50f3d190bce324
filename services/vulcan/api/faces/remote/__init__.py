"""The /api/internal face: workers outside the cluster take workloads as jobs."""

from vulcan.api.faces.remote import health, queue, reports, socket, uploads, workflows

ROUTES = [*queue.ROUTES, *reports.ROUTES, *uploads.ROUTES, *socket.ROUTES, *health.ROUTES, *workflows.ROUTES]
