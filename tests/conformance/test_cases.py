"""What cases and the limit on CPU time need of each backend, with cgroups and without."""

import pytest

LEAVES_TRACES = """
import os, socket, subprocess, sys
places = ["/workspace/trace", "/tmp/trace", "/dev/shm/trace"]
others = [name for name in os.listdir("/proc") if name.isdigit() and int(name) not in (1, os.getpid())]
print([place for place in places if os.path.exists(place)], others, open("given").read(), hasattr(sys, "trace"))
listener = socket.create_server(("127.0.0.1", 7000))
subprocess.Popen(["sleep", "60"], pass_fds=[listener.fileno()], start_new_session=True)
for place in [*places, "given"]:
    open(place, "w").write("changed")
sys.trace = True
"""
# The parent only waits, so all of the time is its child's.
BEHAVES_AS_TOLD = """
read how
case $how in
  spin) (while :; do :; done) & wait ;;
  sleep) sleep 600 ;;
esac
"""


def test_a_case_sees_nothing_of_an_earlier_one(python):
    cases = [{"expected": "[] [] as given False"}] * 2
    workload = python(LEAVES_TRACES, files={"given": "as given"}, cases=cases)
    assert [case["verdict"] for case in workload["cases"]] == ["accepted"] * 2, workload["cases"]


@pytest.mark.walls
def test_each_clock_stops_the_program_that_it_is_for(bash):
    # An emulated guest takes a second of CPU time just to start Bash.
    cpu_time_ms = 3000 if bash.isolation == "microvm" else 1000
    spun = bash(BEHAVES_AS_TOLD, input="spin", resources={"cpu_time_ms": cpu_time_ms, "timeout_s": 60})
    assert (spun["reason"], "cpu_time" in spun["limits_reached"]) == ("timeout", True)
    assert f"CPU time limit of {cpu_time_ms} ms" in spun["error"]
    assert cpu_time_ms < spun["cpu_ms"] < 10_000
    slept = bash(BEHAVES_AS_TOLD, input="sleep", resources={"cpu_time_ms": 60_000, "timeout_s": 1})
    assert (slept["reason"], "time" in slept["limits_reached"]) == ("timeout", True)
    assert "wall time limit of 1 s" in slept["error"]
