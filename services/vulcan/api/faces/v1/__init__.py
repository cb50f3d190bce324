"""The /v1 face: workloads, their output and history, and the nodes that run them."""

from vulcan.api.faces.v1 import artifacts, cluster, events, live_input, logs, uploads, workflows, workloads

ROUTES = [
    *workloads.ROUTES,
    *live_input.ROUTES,
    *logs.ROUTES,
    *artifacts.ROUTES,
    *uploads.ROUTES,
    *events.ROUTES,
    *cluster.ROUTES,
    *workflows.ROUTES,
]
