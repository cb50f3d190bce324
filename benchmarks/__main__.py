"""`python -m benchmarks [NAME ...]`: each benchmark starts its own server."""

import sys
import tempfile

from benchmarks import jail, keys, rebuild, sandboxes, strong, workflows

BENCHMARKS = {
    "jail": jail.latency,
    "memory": jail.memory,
    "gvisor": strong.gvisor,
    "microvm": strong.microvms,
    "go": strong.go,
    "keys": keys.throughput,
    "sandboxes": sandboxes.latency,
    "subscribers": sandboxes.subscribers,
    "graphs": workflows.graphs,
    "rebuild": rebuild.measure,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"unknown benchmark {min(unknown)}; valid: {', '.join(BENCHMARKS)}")
for name in sys.argv[1:] or BENCHMARKS:
    # Not /tmp, which may be in memory and make fsync free.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        BENCHMARKS[name](directory)
