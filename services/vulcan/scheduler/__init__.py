"""The scheduler role: offers waiting work to nodes, and takes it back from nodes that are gone.

`role` follows the log and keeps the `board` of unfinished work, which says what to offer to whom. `leases` and
`departures` make rounds to find the work whose node has gone. `bookmark` lets the next scheduler start quickly, and
`conductor` runs workflows.
"""
