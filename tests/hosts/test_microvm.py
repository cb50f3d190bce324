"""A microVM made of the guest's own QEMU, kernel, Python and Node. It is emulated twice over, and so very slow."""

from tests.hosts import disk, servers


def test_a_microvm_is_set_up_and_runs_the_releases_interpreters(guest):
    printed = guest.run(f"{servers.assignments()} vulcan setup microvm", user=disk.USER)
    assert "microvm is ready, under emulation" in printed
    assert "Warning" not in printed
    with servers.from_a_login(guest, backends="microvm") as server:
        assert "no security boundary" in server.warnings()["`auto` chooses a poor backend"]
        workload = server.run("python", "import os; print(os.uname().release)")
        assert (workload["isolation"], workload["stdout"]) == ("microvm", guest.run("uname -r"))
