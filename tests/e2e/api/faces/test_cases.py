"""Workloads with cases: their verdicts, their uploads, and how they fit in with all that other workloads do."""

import hashlib
import uuid

import pytest

from tests.support.server import Server
from tests.support.waiting import until

# It does what its input says.
OBEDIENT = "import os, sys, time\nexec(sys.stdin.read())"
SPINS = "import time\nwhile time.process_time() < {seconds}: pass\nprint('done')"
# It accepts any two numbers that add up to the input.
CHECKER = """
import sys
given, got, _ = (open(path).read() for path in sys.argv[1:])
if given == "crash":
    sys.exit(3)
if sum(map(int, got.split())) != int(given):
    sys.exit(f"they do not add up to {given}")
"""


def verdicts(workload):
    return [case["verdict"] for case in workload["cases"]]


def upload(server, content, **options):
    answer = server.http.post("/v1/uploads", content=content, **options)
    assert answer.status_code == 201, answer.text
    return answer.json()["upload_id"]


@pytest.fixture(scope="module")
def mixed(server):
    """A workload with a case for each way in which a program can end."""
    cases = [
        {"name": "right", "input": "print(sys.argv[1:])", "args": ["b"], "expected": "['a', 'b']  \r\n\r\n"},
        {"input": "print(1); print(2)", "expected": "1\n3"},
        {"input": "print('anything')"},
        {"input": "while True: pass"},
        {"input": "time.sleep(600)"},
        {"input": "data = b'x' * (200 << 20)"},
        {"input": "while True: os.write(1, b'x' * 65536)"},
        {"input": "print(1); sys.exit('oops')", "expected": 1},
        {"input": "os.abort()"},
        {"input": "data = b'x' * (60 << 20); os.write(2, b'x' * (9 << 20))", "expected": ""},
        {"input": "pass", "expected": ""},
    ]
    limits = {"cpu_time_ms": 1000, "timeout_s": 2, "mem_mb": 128}
    return server.run("python", OBEDIENT, args=["a"], cases=cases, resources=limits, labels={"mixed": "cases"})


def test_each_case_gets_its_own_verdict(mixed):
    assert verdicts(mixed) == [
        *("accepted", "wrong_answer", "accepted", "time_limit", "time_limit", "memory_limit", "output_limit"),
        *("runtime_error", "runtime_error", "accepted", "accepted"),
    ]
    _, wrong, _, spun, slept, _, flooded, exited, aborted, _, _ = mixed["cases"]
    assert (wrong["name"], wrong["stdout"], wrong["message"]) == ("2", "1\n2\n", "line 2: expected '3', got '2'")
    assert "CPU time" in spun["message"]
    assert "wall time" in slept["message"]
    assert (flooded["truncated"], len(flooded["stdout"])) == (True, (2 << 20) // 11)
    assert (exited["exit_code"], exited["stderr"], aborted["signal"]) == (1, "oops\n", "SIGABRT")


def test_each_case_has_its_own_figures(mixed):
    *_, large, small = mixed["cases"]
    assert large["peak_mem_mb"] > 60 > 30 > small["peak_mem_mb"]
    assert mixed["cases"][3]["cpu_ms"] > 1000 > 500 > mixed["cases"][4]["cpu_ms"]
    assert mixed["cpu_ms"] == sum(case["cpu_ms"] for case in mixed["cases"])


def test_the_workload_ends_as_its_first_failed_case(server, mixed):
    ending = {name: mixed[name] for name in ("status", "reason", "verdict", "cases_passed", "case_count", "error")}
    assert ending == {
        "status": "failed",
        "reason": "wrong_answer",
        "verdict": "wrong_answer",
        "cases_passed": 4,
        "case_count": 11,
        "error": "case '2': wrong answer",
    }
    [listed] = server.get("/v1/workloads?label=mixed=cases")["workloads"]
    assert (listed["verdict"], listed["cases"]) == ("wrong_answer", None)
    assert server.event_types(mixed["id"]) == ["submitted", "started", "failed"]


def test_a_thousand_cases_take_three_events_and_stream_their_progress(server):
    cases = [{"input": n, "expected": n} for n in range(1000)]
    workload_id = server.queue("bash", "read n; echo $n", cases=cases)
    server.until_printed(workload_id, "1/1000 case 1: accepted")
    assert server.workload(workload_id)["status"] == "running"
    workload = until(lambda: (seen := server.workload(workload_id, wait=60))["finished_at"] and seen, 600)
    assert (workload["status"], workload["verdict"], workload["cases_passed"]) == ("completed", "accepted", 1000)
    assert len(workload["stdout"].splitlines()) == 1000
    assert server.event_types(workload_id) == ["submitted", "started", "completed"]


def test_waiting_for_a_core_or_a_slot_changes_no_verdict(server):
    body = {"runtime": "python", "code": SPINS.format(seconds=0.3), "cases": [{"expected": "done"}]}
    body["resources"] = {"cpu_time_ms": 500, "timeout_s": 1}
    answer = server.http.post("/v1/workloads/batch?wait=600", json={"workloads": [body] * 40}, timeout=700)
    assert [each["verdict"] for each in answer.json()["workloads"]] == ["accepted"] * 40


def test_the_cases_after_a_failure_can_be_skipped(server):
    cases = [{"expected": "1"}, {"expected": "2"}, {"expected": "1"}]
    workload = server.run("python", "print(1)", cases=cases, stop_at_failure=True)
    assert verdicts(workload) == ["accepted", "wrong_answer", "skipped"]
    assert workload["cases"][2]["cpu_ms"] is None


@pytest.mark.parametrize(
    ("compare", "accepted"),
    [("exact", 1), ("lines", 2), (None, 2), ("tokens", 3), ({"tolerance": 1e-3}, 4)],
)
def test_each_comparison_overlooks_more(server, compare, accepted):
    cases = [{"expected": text} for text in ("1 2\n", "1 2 ", "1\n2", "1 2.0001", "1 3")]
    assert server.run("bash", "echo 1 2", cases=cases, compare=compare)["cases_passed"] == accepted


def test_a_checker_decides_and_says_why(server):
    checker = {"checker": {"runtime": "python", "code": CHECKER}}
    workload = server.run("bash", "echo 1 2", cases=[{"input": 3}, {"input": 4}], compare=checker)
    assert verdicts(workload) == ["accepted", "wrong_answer"]
    assert workload["cases"][1]["message"] == "they do not add up to 4"


def test_a_checkers_own_failure_is_not_the_programs(server):
    cases = [{"input": 3}, {"input": "crash"}, {"input": 3}]
    crashed = server.run("bash", "echo 1 2", cases=cases, compare={"checker": {"runtime": "python", "code": CHECKER}})
    assert (crashed["reason"], verdicts(crashed)) == ("setup", ["accepted", "skipped", "skipped"])
    assert "the checker failed on case '2': the program exited with code 3" in crashed["error"]
    broken = server.run("bash", "", cases=[{}], compare={"checker": {"runtime": "python", "code": "def"}})
    assert (broken["reason"], broken["verdict"]) == ("setup", "skipped")
    assert "SyntaxError" in broken["error"]


def test_neither_an_expected_output_nor_the_checker_enters_the_programs_machine(server):
    # The pattern does not match itself.
    search = "grep -rlas 'hidden-[0-9]' /workspace /tmp /dev/shm /proc/[0-9]*/{environ,cmdline} - ; echo searched"
    checker = {"checker": {"runtime": "bash", "code": "# hidden-2\ngrep -q hidden-1 $3"}}
    workload = server.run("bash", search, cases=[{"expected": "hidden-1"}] * 2, compare=checker)
    assert [(case["verdict"], case["stdout"]) for case in workload["cases"]] == [("accepted", "searched\n")] * 2


def test_a_secret_is_compared_in_clear_and_shown_masked(server):
    secret = f"s{uuid.uuid4().hex}"
    cases = [{"input": secret[::-1]}, {"expected": "another"}]
    checked = {"checker": {"runtime": "bash", "code": 'cat $2; [ "$(rev $1)" = "$(cat $2)" ]'}}
    for compare, messages in ((checked, ["***", "***"]), ("lines", ["", "line 1 differs"])):
        workload = server.run("bash", "echo $TOKEN", secrets={"TOKEN": secret}, cases=cases, compare=compare)
        assert verdicts(workload) == ["accepted", "wrong_answer"]
        assert [(case["stdout"], case["message"]) for case in workload["cases"]] == [("***\n", m) for m in messages]


def test_a_kill_keeps_the_cases_that_have_ended(server):
    cases = [{"input": "print(1)"}, {"input": "time.sleep(600)"}, {}]
    workload_id = server.queue("python", OBEDIENT, cases=cases, resources={"timeout_s": 600})
    server.until_printed(workload_id, "1/3")
    killed = server.http.delete(f"/v1/workloads/{workload_id}").json()
    assert (killed["status"], verdicts(killed)) == ("killed", ["accepted", "skipped", "skipped"])


def test_a_retry_and_a_rerun_judge_all_the_cases_again(server):
    fields = {"resources": {"cpu_time_ms": 700}, "retry": {"max_attempts": 2, "delay_s": 0}, "compare": "tokens"}
    first = server.run("bash", "echo ' 1'", cases=[{"expected": 1}, {"expected": 2}], **fields)
    second = server.workload(server.http.post(f"/v1/workloads/{first['id']}/rerun").json()["id"], wait=60)
    for workload in (first, second):
        assert (workload["attempt"], workload["cpu_time_ms"]) == (2, 700)
        assert verdicts(workload) == ["accepted", "wrong_answer"]


def test_large_files_are_uploaded_once_and_compared_whole(server):
    content = b"".join(b"%d \xff\n" % n for n in range(1000)) * 3000
    given = upload(server, content)
    assert given == hashlib.sha256(content).hexdigest() == upload(server, iter([content]))
    cases = [{"input_upload": given, "expected_upload": each} for each in (given, upload(server, content + b"more"))]
    workload = server.run("bash", "cat", cases=cases)
    assert verdicts(workload) == ["accepted", "wrong_answer"]
    assert workload["cases"][1]["message"] == "line 3000001: expected 'more', got the end of the output"
    assert (workload["cases"][0]["truncated"], len(workload["cases"][0]["stdout"])) == (True, 1 << 20)


def test_an_upload_is_its_tenants_until_it_is_deleted(server):
    owner, stranger = ({"X-Tenant-ID": f"t{uuid.uuid4().hex}"} for _ in range(2))
    upload_id = upload(server, b"42", headers=owner)
    path = f"/v1/uploads/{upload_id}"
    cases = [{"expected_upload": upload_id}]
    assert server.get(path, headers=owner)["size"] == 2
    assert [server.http.request(method, path, headers=stranger).status_code for method in ("GET", "DELETE")] == [
        404
    ] * 2
    assert "no upload" in server.post("/v1/workloads/run", 400, "bash", "", cases=cases, headers=stranger)["error"]
    judged = server.run("bash", "echo 42", cases=cases, headers=owner)
    assert judged["verdict"] == "accepted"

    assert [server.http.delete(path, headers=owner).status_code for _ in range(2)] == [204, 204]
    assert server.http.get(path, headers=owner).status_code == 404
    assert server.http.post(f"/v1/workloads/{judged['id']}/rerun", headers=owner).status_code == 410
    upload(server, b"42", headers=owner)
    assert server.run("bash", "echo 42", cases=cases, headers=owner)["verdict"] == "accepted"


def test_uploads_and_results_are_bounded_and_expire_unless_they_are_needed(directory):
    with Server(directory, retention_days=4 / 86400, max_upload_mb=1, max_timeout_s=1, default_timeout_s=1) as server:
        for content in (bytes(2 << 20), iter([bytes(1 << 20), b"x"])):
            assert "VULCAN_MAX_UPLOAD_MB" in server.http.post("/v1/uploads", content=content).json()["error"]
        needed = upload(server, b"42")
        held = server.hold("bash", "echo 42", cases=[{"expected_upload": needed}])
        unused = upload(server, b"unused")
        slow = server.run("bash", "sleep 0.3", cases=[{}] * 9)
        assert (slow["reason"], "VULCAN_MAX_TIMEOUT_S" in slow["error"]) == ("timeout", True)

        until(lambda: server.workload(slow["id"])["cases"] is None, 60, "the expiry of the results")
        assert server.workload(slow["id"])["output_expired"]
        assert server.http.get(f"/v1/uploads/{unused}").status_code == 404
        server.http.post(f"/v1/workloads/{held}/start")
        assert server.workload(held, wait=60)["verdict"] == "accepted"
        assert server.command("audit", "verify").returncode == 0


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"cases": [{}] * 1001}, "length <= 1000"),
        ({"cases": []}, "length >= 1"),
        ({"cases": [{"output": "1"}]}, "valid: name, args, input, expected"),
        ({"cases": [{"name": "a\nb"}]}, "cases[0].name"),
        ({"cases": [{}, {"args": ["\0"]}]}, "cases[1]: args cannot hold NUL"),
        ({"cases": [{"args": ["a" * 70_000]}], "args": ["a" * 70_000]}, "together exceed"),
        ({"cases": [{"input_upload": "../x"}]}, "there is no upload '../x'"),
        ({"cases": [{}], "input": "1"}, "give it to each case"),
        ({"cases": [{}], "stdin": "open"}, "cannot have an open stdin"),
        ({"cases": [{}], "queue": "remote"}, "a remote job cannot have cases"),
        ({"cases": [{}], "compare": {}}, "either a tolerance or a checker"),
        ({"cases": [{}], "compare": {"tolerance": -1}}, "compare.tolerance"),
        ({"cases": [{}], "compare": {"checker": {"runtime": "cobol", "code": "x"}}}, "compare.checker: "),
        ({"cases": [{}], "compare": {"checker": {"runtime": "bash"}}}, "needs code or files"),
        (
            {"cases": [{}], "compare": {"checker": {"runtime": "bash", "code": ":", "isolation": "gvisor"}}},
            "the checker",
        ),
        ({"compare": "tokens"}, "need cases"),
        ({"resources": {"cpu_time_ms": 0}}, "cpu_time_ms must be from 1"),
        ({"resources": {"cpu_time_ms": 1}, "queue": "remote"}, "cannot have resources.cpu_time_ms"),
    ],
)
def test_a_request_that_cannot_be_judged_is_refused_with_its_cause(server, fields, cause):
    assert cause in server.post("/v1/workloads/run", 400, "bash", "true", **fields)["error"]
