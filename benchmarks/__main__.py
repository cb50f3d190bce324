"""Runs the named benchmarks, or all. Each starts its own servers."""

import argparse
import tempfile
from pathlib import Path

import psutil

from benchmarks import (
    chart,
    durable,
    jail,
    judge,
    keys,
    large_inputs,
    rebuild,
    sandboxes,
    scale,
    sizing,
    strong,
    workflows,
)
from benchmarks.measure import FIGURES

CHARTED = {"jail": jail.latency, "sustained": jail.sustained, "durable": durable.throughput, "chain": durable.chain}
BENCHMARKS = CHARTED | {
    "floor": jail.floor,
    "timeline": jail.timeline,
    "lines": jail.lines,
    "scale": scale.measure,
    "memory": jail.memory,
    "gvisor": strong.gvisor,
    "microvm": strong.microvms,
    "go": strong.go,
    "cpp": judge.cpp,
    "cases": judge.cases,
    "keys": keys.throughput,
    "sandboxes": sandboxes.latency,
    "subscribers": sandboxes.subscribers,
    "graphs": workflows.graphs,
    "rebuild": rebuild.measure,
    "sizing": sizing.measure,
    "large": large_inputs.measure,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
parser.add_argument("--chart", type=Path, help="where to draw the figures against peers, as SVG")
options, charted = parser.parse_args(), []
if unknown := set(options.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {min(unknown)}; valid: {', '.join(BENCHMARKS)}")
for name in options.names or BENCHMARKS:
    FIGURES.clear()
    psutil.cpu_times_percent()
    # Not /tmp, which may be in memory and make fsync free.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        BENCHMARKS[name](directory)
    if (stolen := psutil.cpu_times_percent().steal) > 5:
        print(f"    The hypervisor took {stolen:.0f}% of the CPU meanwhile, so do not trust {name}.")
    charted += [each for each in FIGURES if name in CHARTED and "p99" not in each.title]
if options.chart:
    options.chart.write_text(chart.draw(charted))
