"""The runtimes, one module each."""

from vulcan.executor.runtimes import bash, elixir, go, node, oci, python, wasm
from vulcan.executor.runtimes.base import Runtime

RUNTIMES: dict[str, Runtime] = {
    "python": python.plan,
    "node": node.plan,
    "bash": bash.plan,
    "wasm": wasm.plan,
    "go": go.plan,
    "oci": oci.plan,
    "elixir": elixir.plan,
}
