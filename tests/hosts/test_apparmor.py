"""Ubuntu's two restrictions on user namespaces, as far as Debian's kernel can show them."""

from contextlib import contextmanager

from tests.hosts import disk, servers

# Ubuntu 25.04 and later load this profile. Debian ships it unused.
BWRAP_PROFILE = "/usr/share/apparmor/extra-profiles/bwrap-userns-restrict"
# Ubuntu's kernel denies user namespaces to every program that has no profile which allows them. Debian's has no such
# switch, so a profile around the server does the same: a program inherits it unless it has one of its own.
LIKE_UBUNTU = b"""
abi <abi/4.0>,
profile like-ubuntu flags=(attach_disconnected) {
  capability, network, signal, unix, dbus, ptrace, mqueue, mount, umount, pivot_root,
  /{,**} rwlkm,
  /** pix,
}
"""
SETTINGS = servers.assignments(backends="jail")


@contextmanager
def loaded(guest, profile):
    guest.run(f"apparmor_parser --replace {profile}")
    try:
        yield
    finally:
        guest.run(f"apparmor_parser --remove {profile}")


def test_the_packaged_bubblewrap_is_used_where_a_profile_confines_the_systems(guest):
    with loaded(guest, BWRAP_PROFILE), servers.from_a_login(guest) as server:
        assert server.run("python", "print(6 * 7)")["stdout"] == "42\n"
        assert "/_bin/bwrap is used, because /usr/bin/bwrap failed" in server.warnings()["using another binary"]


def test_doctor_names_the_profile_with_which_programs_run_where_namespaces_are_denied(guest):
    guest.write("/tmp/like-ubuntu", LIKE_UBUNTU)
    confined = f"{SETTINGS} aa-exec --profile=like-ubuntu vulcan"
    with loaded(guest, "/tmp/like-ubuntu"):
        status, report = guest.attempt(f"{confined} doctor", user=disk.USER)
        assert status == 1
        assert "`vulcan setup apparmor | sudo tee /etc/apparmor.d/vulcan`" in " ".join(report.split())
        guest.run("vulcan setup apparmor >/tmp/vulcan-profile")
        with loaded(guest, "/tmp/vulcan-profile"):
            assert guest.run(f"echo 'print(6 * 7)' | {confined} run -", user=disk.USER) == "42\n"
