"""An operator's command acts on the log that is meant, or refuses, and says which log it used."""

import os
import subprocess

import pytest

from tests.support.credentials import bearer
from tests.support.nats import Nats
from tests.support.server import VULCAN, Server, free_port


def vulcan_in(folder, *arguments, **variables):
    """Run the command as in a new terminal, where no setting of the server is exported."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("VULCAN_")} | variables
    return subprocess.run([VULCAN, *arguments], cwd=folder, env=env, capture_output=True, text=True)


@pytest.mark.parametrize(
    "command",
    [("keys", "create", "--tenant", "acme"), ("quotas", "set", "acme", "--running", "1"), ("secrets", "rotate")],
)
def test_a_change_in_another_folder_than_the_servers_is_refused(server, directory, command):
    refused = vulcan_in(directory, *command)
    assert (refused.returncode, refused.stdout) == (1, "")
    assert list(directory.iterdir()) == []
    assert f"it does not use {directory}/vulcan.db.d" in refused.stderr
    assert str(server.data) in refused.stderr


def test_a_mistyped_data_directory_is_refused_where_the_named_server_answers(server, directory):
    variables = {"VULCAN_URL": server.url, "VULCAN_DATA_DIR": str(directory / "typo")}
    refused = vulcan_in(directory, "keys", "create", "--tenant", "acme", **variables)
    assert f"a server answers at {server.url}" in refused.stderr
    assert list(directory.iterdir()) == []


def test_the_first_key_can_be_made_before_the_first_start_and_later_ones_in_the_servers_folder(directory):
    address = f"127.0.0.1:{free_port()}"
    first = vulcan_in(directory, "keys", "create", "--tenant", "acme", VULCAN_LISTEN_ADDR=address)
    assert f"Made a new log in {directory}/vulcan.db.d" in first.stderr
    with Server(directory, listen_addr=address) as server:
        second = vulcan_in(directory, "keys", "create", "--tenant", "acme")
        assert f"Using the log in {server.data}, with its running server" in second.stderr
        credentials = ({}, bearer(first.stdout.strip()), bearer(second.stdout.strip()))
        assert [server.http.get("/v1/stats", headers=each).status_code for each in credentials] == [401, 200, 200]


def test_reading_from_a_nats_without_a_log_makes_none_and_no_password_is_shown(directory):
    with Nats(directory, authorization={"user": "ann", "password": "hunter2"}) as nats:
        url = {"VULCAN_NATS_URL": f"nats://ann:hunter2@127.0.0.1:{nats.port}"}
        assert "there is no log on the NATS" in vulcan_in(directory, "keys", "list", **url).stderr
        said = vulcan_in(directory, "keys", "create", "--tenant", "acme", **url).stderr
        assert f"Made a new log on the NATS at 127.0.0.1:{nats.port}" in said
        assert "hunter2" not in said
