"""The /sandboxes face. An API node is its broker, and an executor that listens is its worker."""

from vulcan.api.faces.sandboxes import execs, files, lifecycle, ports, terminal, workers

# An API node serves these too, if only to redirect them. Their handlers may use no more than a `NodeContext`.
WORKER_ROUTES = [*lifecycle.ROUTES, *files.ROUTES, *execs.ROUTES, *terminal.ROUTES, *ports.ROUTES]
BROKER_ROUTES = [lifecycle.list_sandboxes, *workers.ROUTES]
