"""The workflow: a graph of jobs, and the records around it. All of one workflow is one aggregate.

A command is a pure function that reads a `Workflow` and writes every effect to a `Draft`. The draft becomes one event,
which lists those effects. So one append is all or nothing, a claim is atomic, and a replay needs none of the rules.

| Modules | Hold |
| --- | --- |
| `records`, `statuses`, `facts` | What a workflow is made of, and its events |
| `state`, `links`, `ready_queue`, `digests` | The state in memory, with its indexes |
| `draft`, `sizes` | A change that is being worked out, and its bounds |
| `graph` | How a job's status follows from those of the jobs before it |
| `runs`, `claims`, `capacity`, `progress`, `edits`, `headers`, `actions` | The commands |
| `queries` | What can be worked out from a workflow without changing it |
| `pieces`, `decoding` | Writing and reading large changes |
"""

from vulcan_events.workflow.state import KIND, Workflow

__all__ = ["KIND", "Workflow"]
