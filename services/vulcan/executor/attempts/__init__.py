"""Claims, runs and reports the work that this node is given: workloads, services and sandboxes.

`assignments` tracks that work, and `workloads`, `services` and `sandboxes` each connect one kind of it to the log.
`runner` runs a program and knows nothing of the log, so `vulcan doctor` and the remote worker use it too.
"""
