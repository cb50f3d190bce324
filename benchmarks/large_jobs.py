"""Large inputs for the remote workers' routes, for masking and for the executor."""

CASES = []
