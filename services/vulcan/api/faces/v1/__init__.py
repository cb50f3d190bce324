"""The /v1 face: workloads, their output and history, and the nodes that run them."""

from vulcan.api.faces.v1 import artifacts, cluster, events, logs, workflows, workloads

ROUTES = [*workloads.ROUTES, *logs.ROUTES, *artifacts.ROUTES, *events.ROUTES, *cluster.ROUTES, *workflows.ROUTES]
