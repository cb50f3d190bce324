"""The runtimes. Each has an entry in one of these modules, and is listed here."""

from vulcan.catalog.runtimes import bash, elixir, gcc, go, java, node, oci, python, rust, typescript, wasm

BUILT_IN = (
    python.RUNTIME,
    node.RUNTIME,
    bash.RUNTIME,
    go.RUNTIME,
    wasm.RUNTIME,
    oci.RUNTIME,
    elixir.RUNTIME,
    gcc.C,
    gcc.CPP,
    java.RUNTIME,
    rust.RUNTIME,
    typescript.RUNTIME,
)
# `runtimes_file.load` adds the operator's own.
RUNTIMES = {each.name: each for each in BUILT_IN}
