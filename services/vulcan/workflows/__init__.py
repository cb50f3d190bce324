"""What it takes to run a workflow's jobs in Vulcan's own machines.

A `definition` is swept out into records (`expansion`, `sweeps`, `spelling`, `names`, `references`) and checked whole
(`checking`, `unsupported`). Later each job becomes a program (`programs`), and that program's end becomes the job's
(`outcomes`).
"""
