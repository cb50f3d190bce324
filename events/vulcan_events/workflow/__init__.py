"""The workflow: a graph of jobs, and the records around it. All of one workflow is one aggregate.

A command works out every effect, and its event lists them. So one append is all or nothing, a claim is
atomic, and a replay needs none of the graph's rules.
"""

from vulcan_events.workflow.state import KIND, Workflow

__all__ = ["KIND", "Workflow"]
