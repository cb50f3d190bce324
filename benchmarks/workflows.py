"""How the cost of building a graph, and of a completion, grows with its size."""

import statistics
import time

from benchmarks.measure import report
from tests.support.server import Server
from tests.support.workflows import Torc

FAN_IN, LAYER = 10, 100


def layers(client, dependencies):
    """Layers of jobs, each of which depends on ten of the layer before. One bulk request makes a layer."""
    started, flow = time.perf_counter(), Torc(client)
    first = previous = flow.many(LAYER)
    for layer in range(dependencies // (LAYER * FAN_IN)):
        jobs = [
            {
                "workflow_id": flow.id,
                "name": f"{layer}-{at}",
                "command": "true",
                "depends_on_job_ids": [previous[(at + step) % LAYER] for step in range(FAN_IN)],
            }
            for at in range(LAYER)
        ]
        previous = [each["id"] for each in flow.call("POST", "/bulk_jobs", jobs=jobs)["jobs"]]
    flow.act("initialize_jobs")
    built_s, completions = time.perf_counter() - started, []
    assert flow.call("GET", f"{flow.path}/job_dependencies?limit=1")["total_count"] == dependencies
    for job_id in first:
        started = time.perf_counter()
        flow.call("POST", f"/jobs/{job_id}/complete", return_code=0)
        completions.append(time.perf_counter() - started)
    assert flow.call("GET", f"{flow.path}/ready_job_requirements")["num_jobs"] == LAYER
    flow.call("DELETE", flow.path)
    return built_s, statistics.median(completions) * 1000


def graphs(directory):
    with Server(directory) as server:
        rounds = [layers(server.http, 20_000) + layers(server.http, 200_000) for _ in range(5)]
    small_s, small_ms, large_s, large_ms = zip(*rounds, strict=True)
    small, large = ([each * 1000 for each in side] for side in (small_s, large_s))
    report("20,000 dependencies / Torc's published 5 s", small, [5000] * len(small), "ms", target=1)
    report("200,000 dependencies / 20,000", large, small, "ms", target=12)
    report("A completion among 200,000 / 20,000", large_ms, small_ms, "ms")
