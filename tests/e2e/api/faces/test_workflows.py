"""Graphs that Vulcan runs itself."""

import signal

import pytest

from tests.support.server import Server
from tests.support.waiting import until
from tests.support.workflows import TORC, Torc, define, file_of, finished


def statuses(state):
    return {name: job["status"] for name, job in state["jobs"].items()}


def test_files_and_data_of_a_sweep_reach_the_jobs_that_need_them(server):
    square = {
        "name": "square-{n}",
        "command": "echo $(({n} * {n} * $(cat base))) > {n}.txt",
        "input_files": ["base"],
        "output_files": ["square-{n}"],
    }
    code = (
        "import glob; print(sum(int(open(f).read()) for f in glob.glob('*.txt')), file=open('user_data/sum.json', 'w'))"
    )
    total = {
        "name": "total",
        "runtime": "python",
        "code": code,
        "input_files": ["square-*"],
        "output_user_data": ["sum"],
    }
    report = {
        "name": "report",
        "command": "echo $TORC_JOB_NAME $(cat user_data/sum.json) > deep/report",
        "input_user_data": ["sum"],
        "output_files": ["deep/report"],
    }
    files = [{"name": "base", "content": "10"}, {"name": "square-{n}", "path": "{n}.txt"}, {"name": "deep/report"}]
    made = define(server.http, report, total, square, parameters={"n": "1:3"}, files=files, user_data=[{"name": "sum"}])
    state = finished(server.http, made)
    assert (state["status"], state["total"]) == ("completed", 5), state
    assert file_of(server.http, made, "deep/report") == "report 140\n"
    workload = server.workload(state["jobs"]["total"]["workload_id"])
    assert (workload["isolation"], workload["labels"]) == ("jail", {"workflow": str(made["id"]), "job": "total"})
    assert server.get("/v1/workflows")["workflows"][0]["id"] == made["id"]


def test_a_failure_is_retried_by_its_handler_or_cancels_what_follows(server):
    rules = [{"exit_codes": [7], "max_retries": 2, "recovery_script": "touch mended"}]
    made = define(
        server.http,
        {"name": "flaky", "command": "test -e mended || exit 7", "failure_handler": "h"},
        {"name": "broken", "command": "exit 3", "failure_handler": "h"},
        {"name": "after", "command": "true", "depends_on": ["flaky", "broken"]},
        {"name": "anyway", "command": "true", "depends_on": ["after"], "cancel_on_blocking_job_failure": False},
        {"name": "forgetful", "command": "true", "output_files": ["f"]},
        failure_handlers=[{"name": "h", "rules": rules}],
        files=[{"name": "f"}],
    )
    state = finished(server.http, made)
    assert list(statuses(state).values()) == ["completed", "failed", "canceled", "completed", "failed"]
    assert state["status"] == "failed"
    assert state["jobs"]["flaky"]["attempt"] == 2
    assert state["jobs"]["broken"]["attempt"] == 1
    assert "left no file at f" in state["jobs"]["forgetful"]["error"]


def test_cancel_kills_and_resume_runs_only_what_is_left(server):
    flow = Torc(server.http)
    flow.job("done")
    slow = flow.job("slow", "done", command="sleep 7901")
    flow.job("last", "slow")
    path = f"/v1/workflows/{flow.id}"
    made = {"id": flow.id}
    assert server.http.post(f"{path}/run").status_code == 202
    until(lambda: server.sleeping(7901))
    assert server.http.post(f"{path}/run").status_code == 409
    server.http.post(f"{path}/cancel")
    before = finished(server.http, made)
    until(lambda: not server.sleeping(7901))
    assert list(statuses(before).values()) == ["completed", "canceled", "canceled"]
    flow.call("PATCH", f"/jobs/{slow}", command="true")
    server.http.post(f"{path}/run")
    after = finished(server.http, made)
    assert after["status"] == "completed"
    assert after["jobs"]["done"] == before["jobs"]["done"]


@pytest.mark.parametrize(
    ("job", "named"),
    [
        ({"depends_on": ["nothing"]}, "job 'odd': depends_on: nothing is named 'nothing'"),
        ({"name": "good"}, "job 'good': name: 'good' is a duplicate"),
        ({"priority": "high"}, "job 'odd': Expected `int`, got `str` - at `priority`"),
        ({"depend_on": []}, "job 'odd': Object contains unknown field `depend_on`; valid:"),
        ({"depends_on": ["odd"]}, "cycle: odd -> odd"),
        ({"input_files": ["f"]}, "job 'odd': input_files: 'f' has no content"),
        ({"command": None, "code": "", "runtime": "cobol"}, "job 'odd': "),
        ({"parameters": {"n": "1:9999999"}}, "job 'odd': parameters.n"),
        ({"env": {"A B": "c"}}, "job 'odd': env"),
    ],
)
def test_a_bad_definition_is_refused_whole(server, job, named):
    before = server.get("/v1/workflows")["total"]
    good = {"name": "good", "command": "true"}
    refused = define(server.http, good, good | {"name": "odd"} | job, files=[{"name": "f"}], expect=400)
    assert named in refused["error"]
    assert server.get("/v1/workflows")["total"] == before


def test_a_run_goes_on_after_a_crash_and_no_job_runs_twice(directory):
    steps = [{"name": "0", "command": "true"}]
    steps += [{"name": f"{n}", "command": "true", "depends_on": [f"{n - 1}"]} for n in range(1, 30)]
    with Server(directory) as server:
        made = define(server.http, *steps)
        until(lambda: server.get(f"/v1/workflows/{made['id']}")["by_status"].get("completed", 0) > 3)
        server.stop(signal.SIGKILL)
        assert finished(server.start().http, made)["by_status"] == {"completed": 30}
        assert server.get("/v1/stats")["total"] == 30


def limits_of_a_job(server, flow):
    """Run a workflow of one job, and return the seconds and the megabytes that the job was given."""
    assert server.http.post(f"/v1/workflows/{flow.id}/run").status_code == 202
    [job] = finished(server.http, {"id": flow.id})["jobs"].values()
    workload = server.workload(job["workload_id"])
    return workload["timeout_s"], workload["mem_limit"]


def test_a_job_has_a_minute_or_what_the_default_requirements_were_edited_to(server):
    plain, edited = Torc(server.http), Torc(server.http)
    [default] = edited.call("GET", f"{edited.path}/resource_requirements")["items"]
    assert (default["name"], default["num_cpus"], default["runtime"]) == ("default", 1, "PT1M")
    edited.call("PATCH", f"/resource_requirements/{default['id']}", runtime="PT2M", memory="64m")
    plain.job("a")
    edited.job("a")
    assert [limits_of_a_job(server, each) for each in (plain, edited)] == [(60, 256), (120, 64)]


def test_requirements_of_ones_own_named_default_are_the_only_ones_of_that_name(server):
    flow = Torc(server.http)
    own = flow.add("resource_requirements", name="default", memory="2g")
    assert [each["id"] for each in flow.call("GET", f"{flow.path}/resource_requirements")["items"]] == [own]


def test_a_posted_number_keeps_its_digits_and_an_edited_job_its_parameters(server):
    body = '{"name": "w", "jobs": [{"name": "a", "command": "echo {v}", "parameters": {"v": [3.10]}}]}'
    [job] = server.http.post("/v1/workflows?run=false", content=body).json()["jobs"]
    path = f"{TORC}/jobs/{job['id']}"
    assert server.get(path)["command"] == "echo 3.10"
    assert server.http.put(path, json={"name": "a", "command": "true"}).json()["parameters"] == ["v=3.10"]


def test_a_posted_slurm_section_is_refused_by_name(server):
    refusal = define(server.http, {"name": "a", "command": "true"}, slurm_schedulers=[], expect=400)
    assert "`slurm_schedulers` is not supported" in refusal["error"]
