"""The limits on time, memory, CPU, processes, disk and output."""

import os

import pytest

from tests.support.waiting import until

# This starts two sleeps that try to outlive it. Their length, which is filled in, tells them from any others.
SPAWNS_ESCAPEES = "(setsid sleep {0} &) ; (trap '' TERM HUP; sleep {0}) & printf started; "


@pytest.mark.alone
def test_a_timeout_keeps_unflushed_output(python):
    workload = python("print('so far', end='')\nwhile True: pass", resources={"timeout_s": 1})
    assert (workload["status"], workload["reason"], workload["stdout"]) == ("failed", "timeout", "so far")
    assert "timed out, and was stopped at the time limit of 1 s" in workload["error"]
    assert "time" in workload["limits_reached"]
    assert workload["duration_ms"] >= 990
    assert workload["cpu_ms"] > 100


def test_a_timeout_loses_no_line_that_was_written_before_it(bash):
    """The program notes each line in a file once it has printed it, and goes on until it is stopped."""
    code = "for ((n = 0; ; n++)); do echo $n; echo $n >> out/printed; sleep 0.001; done"
    workload = bash(code, resources={"timeout_s": bash.ample_limit_s})
    noted = bash.server.http.get(f"/v1/workloads/{workload['id']}/artifacts/printed")
    assert (workload["reason"], noted.status_code) == ("timeout", 200)
    assert workload["stdout"].startswith(noted.text)


@pytest.mark.parametrize(("ending", "status"), [("exit", "completed"), ("wait", "failed")])
def test_no_process_outlives_an_exit_or_a_timeout(bash, ending, status):
    resources = {"timeout_s": bash.ample_limit_s} if ending == "wait" else {}
    workload = bash(SPAWNS_ESCAPEES.format(7101) + ending, resources=resources)
    assert (workload["status"], workload["stdout"]) == (status, "started")
    assert bash.server.sleeping(7101) == []


@pytest.mark.walls
def test_a_kill_ends_every_process_and_keeps_the_output(bash):
    workload_id = bash.queue(SPAWNS_ESCAPEES.format(7102) + "wait")
    bash.server.until_printed(workload_id, "started")
    if bash.isolation == "jail":
        until(lambda: len(bash.server.sleeping(7102)) == 2)
    killed = bash.server.http.delete(f"/v1/workloads/{workload_id}").json()
    assert (killed["status"], killed["stdout"], killed["signal"]) == ("killed", "started", "SIGKILL")
    assert bash.server.sleeping(7102) == []


@pytest.mark.walls
def test_running_out_of_memory_is_named(python):
    workload = python("kept = []\nwhile True: kept.append(b'x' * 5_000_000)", resources={"mem_mb": 64})
    assert workload["reason"] == "oom"
    assert "memory" in workload["limits_reached"]
    assert "64 MB" in workload["error"]


def test_the_memory_limit_covers_all_processes_together(python):
    code = """
import os, time
for _ in range(6):
    if os.fork() == 0:
        kept = b'x' * (30 << 20); time.sleep(20); os._exit(0)
raise SystemExit(os.wait()[1] != 0)
"""
    assert python(code, resources={"mem_mb": 96})["reason"] == "oom"


def test_memory_within_the_limit_is_usable_and_measured(python):
    code = "import os, time\nkept = b'x' * (70 << 20)\nos.fork(); os.fork(); time.sleep(0.3)"
    workload = python(code, resources={"mem_mb": 128})
    assert workload["status"] == "completed"
    # Its four processes may well want more than one CPU.
    assert set(workload["limits_reached"]) <= {"cpu"}
    assert 70 <= workload["peak_mem_mb"] <= 128


@pytest.mark.walls
@pytest.mark.alone
def test_a_program_gets_no_more_cpu_than_its_limit(bash):
    workload = bash("for n in 1 2 3 4; do while :; do :; done & done; wait", resources={"timeout_s": 3, "cpus": 1})
    assert workload["cpu_ms"] < workload["duration_ms"] * 1.4
    # A machine that was given only one processor is never held back.
    if bash.isolation == "jail" and len(os.sched_getaffinity(0)) > 1:
        assert "cpu" in workload["limits_reached"]


@pytest.mark.walls
def test_the_process_limit_is_enforced_and_named(python):
    code = """
import os, time
for n in range(500):
    if os.fork() == 0:
        time.sleep(60)
    print(n)
"""
    # A fork costs several megabytes under gVisor.
    resources = {"mem_mb": 1024} if python.isolation == "gvisor" else None
    workload = python(code, resources=resources)
    assert 40 <= len(workload["stdout"].split()) < 48
    assert "processes" in workload["limits_reached"]
    assert "limit of 48 processes" in workload["error"]


@pytest.mark.parametrize("place", ["/workspace", "/tmp", "/dev/shm"])
def test_the_disk_limit_is_enforced_and_named(bash, place):
    workload = bash(f"head -c 20M /dev/zero > first && head -c 20M /dev/zero > {place}/second")
    assert "No space left" in workload["stderr"]
    assert "disk" in workload["limits_reached"]
    assert "disk limit of 32 MB" in workload["error"]


def test_past_the_output_limit_the_program_goes_on(bash):
    workload = bash("head -c 9M /dev/zero | tr '\\0' x; echo went on >&2")
    assert (workload["status"], workload["truncated"], workload["stderr"]) == ("completed", True, "went on\n")
    assert len(workload["stdout"]) == 8 << 20


def test_too_many_artifacts_are_cut_and_named(bash):
    workload = bash("cd out; touch $(seq 205); truncate -s 1G 0sparse")
    assert "artifacts" in workload["limits_reached"]
    assert len(bash.server.get(f"/v1/workloads/{workload['id']}/artifacts")["artifacts"]) == 199
