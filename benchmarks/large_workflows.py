"""Large inputs for the workflow and Torc routes."""

CASES = []
