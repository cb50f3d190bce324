"""Remote jobs: workloads that a worker outside the cluster runs.

A worker polls for jobs that are due (`offers`), and acknowledges one, which gives it a lease. While the lease holds, it
sends status updates and lines of output, and at last a completion (`commands`). A large artifact follows afterwards, to
a signed URL (`uploads`). Lines may even follow the completion (`late_lines`). The rules of the lease itself are pure,
in `vulcan_events.remote`.

A worker is not relied on: all that it sends is bounded, and is masked again here with the job's secrets.
"""

from vulcan.api.core.jobs.commands import Jobs, NextAction, Rate, next_action

__all__ = ["Jobs", "NextAction", "Rate", "next_action"]
