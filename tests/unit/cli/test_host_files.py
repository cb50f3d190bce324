"""The files that `vulcan setup` prints. `make hosts` gives them to a real systemd and a real AppArmor."""

import os

from click.testing import CliRunner

from vulcan.cli import main
from vulcan.executor.node import bubblewrap


def setup(*words, **variables):
    return CliRunner().invoke(main, ["setup", *words], env=variables)


def test_a_unit_has_the_settings_as_they_were_given_but_no_secret():
    secret = "a secret of thirty-two or more letters"
    done = setup("systemd", VULCAN_DATA_DIR='/srv/100% "mine"', VULCAN_SHUTDOWN_GRACE_S="60", VULCAN_JWT_SECRET=secret)
    lines = done.stdout.splitlines()
    assert 'Environment="VULCAN_DATA_DIR=/srv/100%% \\"mine\\""' in lines
    assert {"Delegate=yes", "OOMPolicy=continue", "KillMode=mixed", "TimeoutStopSec=90"} <= set(lines)
    assert secret not in done.output
    assert "leaves out VULCAN_JWT_SECRET" in done.stderr


def test_a_unit_of_a_users_own_names_no_user():
    lines = setup("systemd", "--user").stdout.splitlines()
    assert "WantedBy=default.target" in lines
    assert not any(line.startswith("User=") for line in lines)


def test_a_setting_cannot_add_a_line_to_a_unit():
    done = setup("systemd", VULCAN_HARDWARE_SKU="a\nUser=root")
    assert (done.exit_code, done.stdout) == (1, "")
    assert "control character" in done.stderr


def test_a_profile_is_for_the_packaged_bubblewrap():
    assert f'profile vulcan "{os.path.realpath(bubblewrap.packaged())}" flags=' in setup("apparmor").stdout


def test_a_profile_matches_only_the_bubblewrap_that_is_named(directory):
    bwrap = directory / "b*{x}"
    bwrap.touch(mode=0o755)
    assert f'"{directory}/b\\*\\{{x\\}}"' in setup("apparmor", VULCAN_BWRAP=str(bwrap)).stdout
