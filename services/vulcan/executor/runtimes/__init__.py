"""The runtimes, one module each."""

from vulcan.executor.runtimes import bash, node, python, wasm
from vulcan.executor.runtimes.base import Runtime

RUNTIMES: dict[str, Runtime] = {"python": python.plan, "node": node.plan, "bash": bash.plan, "wasm": wasm.plan}
