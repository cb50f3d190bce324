"""What must hold after any faults. This judges the evidence that a fault run has collected, and does no I/O."""

from collections import Counter
from dataclasses import dataclass, field

ENDINGS = ("workload.completed", "workload.failed", "workload.killed")
LINES = 12
GRAPH = {
    "name": "diamond",
    "parameters": {"n": "1:3"},
    "files": [{"name": "top"}, {"name": "side-{n}"}, {"name": "bottom"}],
    "jobs": [
        {"name": "top", "command": "echo 10 > top", "output_files": ["top"]},
        {
            "name": "{n}",
            "command": "expr $(cat top) + {n} > side-{n}",
            "input_files": ["top"],
            "output_files": ["side-{n}"],
        },
        {
            "name": "bottom",
            "command": "sleep 0.3; cat side-* > bottom",
            "input_files": ["side-*"],
            "output_files": ["bottom"],
        },
    ],
}
# A run of GRAPH in which each job ran once has this status, number of results, and last file.
_GRAPH_OUTCOME = ("completed", 5, "11\n12\n13\n")


def program(token, pause_s):
    """Return a bash program that prints `expected_lines(token)`, and pauses halfway."""
    pause = f"sleep {pause_s}" if pause_s else ":"
    return f"for n in {{1..{LINES}}}; do echo {token} $n; [ $n = {LINES // 2} ] && {pause}; done; :"


def expected_lines(token):
    return [f"{token} {n}" for n in range(1, LINES + 1)]


@dataclass
class Evidence:
    """What the clients saw during a fault run, and what the cluster held afterwards."""

    # Each idempotency key, with every id that was acknowledged for it.
    acknowledged: dict = field(default_factory=dict)
    # The ids that the other API node did not find just after they were acknowledged.
    stale_reads: list = field(default_factory=list)
    # The answers with a status that the API never promises.
    surprises: list = field(default_factory=list)
    events: list = field(default_factory=list)
    # Each acknowledged workload, and its lines of output, by id.
    workloads: dict = field(default_factory=dict)
    lines: dict = field(default_factory=dict)
    # What `vulcan audit verify` printed.
    audit: str = ""
    # For each service, how many processes of it ran once all was quiet.
    instances: dict = field(default_factory=dict)
    # For each run of GRAPH: its status, how many results its jobs have, and its last file.
    graphs: dict = field(default_factory=dict)


def violations(evidence):
    """Return each broken promise that the evidence shows, in words."""
    found = [f"a read missed the acknowledged {workload_id}" for workload_id in evidence.stale_reads]
    found += evidence.surprises
    found += _workload_violations(evidence)
    for service_id, count in evidence.instances.items():
        if count != 1:
            found.append(f"{service_id}: {count} instances")
    for workflow_id, outcome in evidence.graphs.items():
        if outcome != _GRAPH_OUTCOME:
            found.append(f"workflow {workflow_id}: did not run each job once: {outcome}")
    if not evidence.audit.startswith("no problems"):
        found.append(f"audit verify: {evidence.audit}")
    return found


def _workload_violations(evidence):
    endings = Counter(event["aggregate"] for event in evidence.events if event["type"] in ENDINGS)
    submitted = Counter(
        event["data"]["labels"].get("token") for event in evidence.events if event["type"] == "workload.submitted"
    )
    for token, ids in evidence.acknowledged.items():
        if len(ids) != 1 or submitted[token] != 1:
            yield f"{token}: one key made {len(ids)} ids and {submitted[token]} workloads"
        for workload_id in ids:
            if endings[workload_id] != 1:
                yield f"{workload_id}: {endings[workload_id]} terminal events"
            else:
                yield from _output_violations(token, evidence.workloads[workload_id], evidence.lines[workload_id])


def _output_violations(token, workload, lines):
    name = workload["id"]
    expected = expected_lines(token)
    if workload["status"] != "completed" or workload["stdout"].splitlines() != expected:
        yield f"{name}: not completed with its own output: {workload}"
    if [line["seq"] for line in lines] != list(range(len(lines))):
        yield f"{name}: its lines' numbers have a gap or a repeat"
    for attempt in range(1, workload["attempt"] + 1):
        texts = [line["line"] for line in lines if line["attempt"] == attempt]
        # A lost attempt may have stopped anywhere.
        was_lost = attempt < workload["attempt"]
        wanted = expected[: len(texts)] if was_lost else expected
        if texts != wanted:
            yield f"{name}: the lines of attempt {attempt} have a gap or a repeat: {texts}"
