"""The runtimes. Each is a module with an entry named `RUNTIME`, and is listed here."""

from vulcan.catalog.runtimes import bash, elixir, go, node, oci, python, wasm

_ENTRIES = (python.RUNTIME, node.RUNTIME, bash.RUNTIME, go.RUNTIME, wasm.RUNTIME, oci.RUNTIME, elixir.RUNTIME)
RUNTIMES = {each.name: each for each in _ENTRIES}
