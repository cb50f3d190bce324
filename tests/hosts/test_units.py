"""Units that people write by hand, and stopping a unit while it has work."""

import pytest

from tests.hosts import disk, servers
from tests.support.waiting import until

HOARDER = "hoard = []\nwhile True: hoard.append(b'x' * (8 << 20))"
DOCTOR = f"{servers.assignments(backends='jail', python='none')} vulcan doctor"


def assert_outlives_a_hoarder(server):
    pid = server.systemctl("show --value --property=MainPID")
    assert server.run("python", HOARDER, resources={"mem_mb": 64})["reason"] == "oom"
    assert server.run("bash", "echo still here")["stdout"] == "still here\n"
    assert (server.systemctl("is-active"), server.systemctl("show --value --property=MainPID")) == ("active", pid)


def outcome_across_a_restart(server):
    """Restart the unit while a workload runs, and return that workload once it has ended."""
    workload_id = server.queue("bash", "echo started; sleep 30; echo ended")
    until(lambda: server.workload(workload_id)["stdout"], 300, "the workload's start", pause_s=0.5)
    server.systemctl("restart")
    server.wait_until_ready()
    workload = until(lambda: server.finished(workload_id), 600, "the workload's end")
    return workload["status"], workload["attempt"]


def doctors_report(guest):
    """Return what `vulcan doctor` says, on one line. It is given no Python, so that it runs no slow programs."""
    _, printed = guest.attempt(DOCTOR, user=disk.USER)
    return " ".join(printed.split())


def test_the_printed_unit_lets_work_finish_when_it_is_stopped(guest):
    with servers.from_a_unit(guest, servers.printed_unit(guest)) as server:
        guest.run("systemd-analyze verify vulcan.service")
        assert outcome_across_a_restart(server) == ("completed", 1)
        assert "ok vulcan.service" in doctors_report(guest)


def test_a_bare_unit_of_roots_gets_cgroups_outlives_a_hoarder_and_lets_work_finish(guest):
    with servers.from_a_unit(guest, servers.own_unit("TimeoutStopSec=300")) as server:
        assert server.limits() == "cgroup v2"
        assert_outlives_a_hoarder(server)
        assert outcome_across_a_restart(server) == ("completed", 1)
    until(lambda: "vulcan" not in guest.run("systemctl list-units --type=scope"), what="the end of the scope")


@pytest.mark.parametrize("setting", ["MemoryMax=1G", f"User={disk.USER}"])
def test_a_unit_that_can_have_no_scope_keeps_its_machines_inside_and_says_what_to_add(guest, setting):
    with servers.from_a_unit(guest, servers.own_unit(setting)) as server:
        assert server.limits() == "rlimits and a watchdog"
        assert "Add Delegate=yes" in server.warnings()["limits use rlimits and a watchdog"]
        assert_outlives_a_hoarder(server)
        assert guest.run("cat /proc/$(pgrep -f 'python3 main[.]py$' | tail -1)/cgroup").endswith("/vulcan.service\n")
        if setting == "MemoryMax=1G":
            assert server.get("/v1/nodes")["nodes"][0]["mem_mb"] == 768
        assert "Add Delegate=yes under [Service] with `sudo systemctl edit vulcan.service`" in doctors_report(guest)


def test_a_delegated_unit_with_a_wrapper_and_no_cpu_controller_uses_the_others(guest):
    wrapper = "/bin/sh -c 'sleep infinity & /usr/local/bin/vulcan serve; true'"
    # As under a systemd before 252, the unit's parent hands on no cpu controller.
    guest.write("/run/systemd/system/old.slice", b"[Slice]\nDisableControllers=cpu\n")
    unit = servers.own_unit("Delegate=yes", "Slice=old.slice", f"User={disk.USER}", start=wrapper)
    with servers.from_a_unit(guest, unit) as server:
        assert server.limits() == "cgroup v2, and a watchdog for cpu"
        assert_outlives_a_hoarder(server)
        # This unit signals every process, so the work gets no grace. But it is run again, and does not count as failed.
        assert "Add KillMode=mixed" in server.warnings()["stopping this unit will end running work at once"]
        assert "Add KillMode=mixed" in doctors_report(guest)
        assert outcome_across_a_restart(server) == ("completed", 2)
