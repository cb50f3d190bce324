"""Large inputs for the workflow and Torc routes."""

from benchmarks.large_case import LEGAL, MAX_BODY_BYTES, TENFOLD, Case, at_once, sending
from tests.support.waiting import until
from tests.support.workers import JOBS, Worker
from tests.support.workflows import TORC, Torc

MAX_JOBS = 200_000
_RECORD = "/v1/workflows?run=false"
_CHAIN = {"name": "j-{n}", "command": "true", "depends_on": ["j-{m}"], "parameter_mode": "zip"}


def _swept(prefix, count, **fields):
    return {"name": f"{prefix}-{{n}}", "command": "true", "parameters": {"n": f"1:{count}"}, **fields}


def _definition(*jobs, **fields):
    return {"name": "large", "jobs": jobs, **fields}


def unused_parameters(scale):
    jobs = [{"name": f"j{n}", "command": "true"} for n in range(8)]
    return _definition(*jobs, parameters={f"p{n}": "1:200000" for n in range(12 * scale)})


def shared_file(side):
    writers, readers = _swept("w", side, output_files=["f"]), _swept("r", side, input_files=["f"])
    return _definition(writers, readers, files=[{"name": "f"}])


def long_parameter(jobs):
    return _definition(_swept("j", jobs, command="echo {text}"), parameters={"text": "x" * 50_000})


def most_jobs(scale):
    return _definition(*(_swept(f"j{part}", MAX_JOBS, command="echo {n}") for part in range(scale)))


def chain(scale):
    rest = _CHAIN | {"parameters": {"n": f"2:{MAX_JOBS * scale}", "m": f"1:{MAX_JOBS * scale - 1}"}}
    return _definition({"name": "j-1", "command": "true"}, rest)


def written_out(scale):
    return _definition(*({"name": f"j{n}", "command": "true"} for n in range(MAX_JOBS * scale)))


def own_patterns(scale):
    return _definition(_swept("a", 50_000 * scale, name="a-{n}-x"), _swept("b", 50_000, depends_on=["a-{n}-*"]))


def one_pattern(scale):
    return _definition(_swept("a", 1400 * scale), _swept("b", 1400, depends_on=["a-*"]))


def _defining(name, make, scales=(LEGAL, TENFOLD)):
    return Case(f"workflow {name}", lambda server, scale: sending(server, "POST", _RECORD, make(scale)), scales)


def _on_stored(name, definition, *requests, restart=False):
    """Return a case that makes the requests, each `METHOD PATH`, one after another on a stored workflow."""

    def prepare(server, _):
        assert sending(server, "POST", _RECORD, definition)() == 201
        if restart:
            server.stop()
            server.start()
        loads = [sending(server, *each.split()) for each in requests]
        return lambda: [load() for load in loads]

    return Case(f"workflow {name}", prepare, (LEGAL,))


def _posting(name, path, make):
    def prepare(server, scale):
        flow = Torc(server.http)
        return sending(server, "POST", TORC + path, make(flow.id, scale))

    return Case(f"torc {name}", prepare)


def _bulk(workflow_id, scale):
    return {"jobs": [{"workflow_id": workflow_id, "name": f"{n}", "command": ""} for n in range(MAX_JOBS * scale)]}


def _data(value):
    return lambda workflow_id, scale: {"workflow_id": workflow_id, "name": "d", "data": value(scale)}


def _running(server, _):
    def load():
        status = sending(server, "POST", "/v1/workflows", most_jobs(LEGAL))()
        until(lambda: server.get("/v1/workflows/1?limit=1")["by_status"].get("completed", 0) > 200)
        return status

    return load


def _many_large_headers(server, _):
    fields = dict.fromkeys(("description", "metadata", "project", "slurm_config", "slurm_defaults"), "x" * 32_000)
    for _ in range(2000):
        Torc(server.http, **fields)
    paths = ("/v1/workflows?limit=100", f"{TORC}/workflows", f"{TORC}/workflows?sort_by=description&name=w")
    return at_once([sending(server, "GET", path) for path in paths])


def _large_pages(server, _):
    definition = _definition(_swept("j", 10_000, command="#" * 7000))
    assert sending(server, "POST", _RECORD, definition)() == 201
    return at_once([sending(server, "GET", f"{TORC}/workflows/1/jobs")] * 10)


def _large_rows(server, _):
    flow = Torc(server.http)
    for _ in range(4):
        flow.add("user_data", name="d", data="x" * (MAX_BODY_BYTES - 100))
    return at_once([sending(server, "GET", f"{TORC}{flow.path}/user_data")] * 20)


def _remote_steps(server, scale):
    """Return a load that claims 100 steps with large inputs, and completes one with many outputs."""
    files = [{"name": "in", "content": "x" * (MAX_BODY_BYTES - 1000)}]
    assert sending(server, "POST", _RECORD, _definition(_swept("j", 100, input_files=["in"]), files=files))() == 201
    job = server.queue("workflow", "", queue="remote", workflow=1)
    Worker(server.http).take(job)
    claim = {"limit": 100, "holding": [1] * 650_000 * scale}
    result = {"id": 100_000_002, "result": {}, "outputs": {f"{n}": "" for n in range(180_000 * scale)}}
    path = f"{JOBS}/{job}/workflow"
    loads = [sending(server, "POST", f"{path}/claim", claim), sending(server, "POST", f"{path}/complete", result)]
    return lambda: [load() for load in loads]


_ONE = f"{TORC}/workflows/1"
CASES = [
    _defining("unused parameters", unused_parameters),
    _defining("shared file", lambda scale: shared_file(1414 * scale)),
    _defining("shared file of 2,000", lambda _: shared_file(2000), (LEGAL,)),
    _defining("long parameter", lambda scale: long_parameter(1500 * scale)),
    _defining("long parameter in 200,000", lambda _: long_parameter(MAX_JOBS), (LEGAL,)),
    _defining("most jobs", most_jobs),
    _defining("chain", chain),
    _defining("written out", written_out),
    _defining("own patterns", own_patterns),
    _defining("one pattern", one_pattern),
    Case("workflow running", _running, (LEGAL,)),
    _on_stored("read from the log", chain(LEGAL), "GET /v1/workflows/1?limit=10000", restart=True),
    _on_stored("long texts read from the log", long_parameter(1500), "GET /v1/workflows/1", restart=True),
    _on_stored(
        "changed whole",
        chain(LEGAL),
        "POST /v1/workflows/1/cancel",
        f"POST {_ONE}/reset_status",
        f"POST {_ONE}/initialize_jobs",
        f"POST {_ONE}/process_changed_job_inputs",
        f"POST {TORC}/jobs/100000001/complete_job/failed/0",
        f"POST {TORC}/jobs/100000001/retry?max_retries=1",
        f"DELETE {_ONE}/jobs",
    ),
    _on_stored(
        "jobs listed",
        most_jobs(LEGAL),
        f"GET {_ONE}/jobs?sort_by=name&offset=190000",
        f"GET {_ONE}/job_ids",
        f"GET {_ONE}/ready_job_requirements",
        f"POST {_ONE}/claim_next_jobs?limit=10000",
        f"DELETE {_ONE}",
    ),
    _on_stored(
        "relations listed",
        shared_file(1414),
        f"GET {_ONE}/job_file_relationships?offset=1900000",
        f"GET {_ONE}/job_dependencies?sort_by=depends_on_job_name",
        "GET /v1/workflows/1?limit=10000",
    ),
    Case("workflow large pages", _large_pages, (LEGAL,)),
    Case("workflow large rows", _large_rows, (LEGAL,)),
    Case("workflow remote steps", _remote_steps),
    Case("workflow large headers", _many_large_headers, (LEGAL,)),
    _posting("bulk", "/bulk_jobs", _bulk),
    _posting("long text", "/user_data", _data(lambda scale: "x," * (MAX_BODY_BYTES // 2 - 100) * scale)),
    _posting("many numbers", "/user_data", _data(lambda scale: [0.5] * 650_000 * scale)),
    _posting("many lists", "/user_data", _data(lambda scale: [[]] * 315_000 * scale)),
    _posting("many fields", "/user_data", _data(lambda scale: dict.fromkeys(range(180_000 * scale), 0))),
]
