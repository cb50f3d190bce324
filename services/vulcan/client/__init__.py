"""The SDK. Its public names are those of the package `vulcan`, and it loads no server code.

`clients` has the two clients. Their methods are in `workloads`, `sandboxes`, `services` and `workflows`, and return
what `models` describes. Every request goes through `transport`, which retries it where that is safe. `modes` explains
how one method serves both the blocking and the asyncio client.
"""
