"""The remote worker that `vulcan agent` starts. It reaches the cluster by HTTP alone.

`worker` polls the API for remote jobs, and takes a lease on each that it has room for. A `LeasedJob` renews that lease,
sends the output as it comes (`logs`), and reports the result (`completion`). `runners` runs the job by its type: a
script in a machine here or over SSH, an HTTP request, or a workflow. Calls to the API go through `api`, which repeats
them until they are answered.

Messages for users call this process "the agent", after its command.
"""
