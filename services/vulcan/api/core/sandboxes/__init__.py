"""The commands and queries on sandboxes.

A sandbox lives on one *worker*, which serves every request for it. A worker is an executor that listens, or a process
outside the cluster that has registered over HTTP. An API node is the *broker*: it chooses a worker for a new sandbox,
and redirects later requests to the worker that the sandbox's id names.
"""
