"""compose.yaml, run as plain processes, and NATS behind TLS."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import trustme
import yaml

from tests.support.credentials import AWKWARD_PASSWORD
from tests.support.nats import NATS_SERVER, Nats
from tests.support.server import Server, free_port
from tests.support.users import as_ordinary_user
from tests.support.waiting import until

COMPOSE = Path(__file__).parents[3] / "compose.yaml"
# This is a variable with its default, or an escaped dollar sign.
INTERPOLATED = re.compile(r"\$\{(?P<name>\w+):-(?P<default>\w+)\}|\$\$")


def test_the_compose_files_fit_the_compose_schema():
    files = [COMPOSE, COMPOSE.with_name("compose.cgroups.yaml")]
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", *files]
    subprocess.run(check, check=True)


def test_every_service_has_a_health_check_and_only_the_executor_gets_a_privilege():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    for service in services.values():
        assert "healthcheck" in service
        assert "privileged" not in service
        assert "cap_add" not in service
    assert [name for name, service in services.items() if "unconfined" in str(service)] == ["executor"]


def test_no_two_services_build_an_image_of_one_name():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    names = [service.get("image", f"vulcan-{name}") for name, service in services.items() if "build" in service]
    assert len(set(names)) == len(names) == 4


def interpolated(value, variables):
    """Return a part of the compose file with its variables filled in. As in Compose, this follows the parsing."""
    if isinstance(value, dict):
        return {name: interpolated(each, variables) for name, each in value.items()}
    if isinstance(value, list):
        return [interpolated(each, variables) for each in value]
    if isinstance(value, str):
        return INTERPOLATED.sub(lambda found: variables.get(found["name"], found["default"] or "$"), value)
    return value


def compose_for_this_host(directory, postgres):
    """Return the compose file with awkward passwords, loopback ports and scratch directories."""
    text = COMPOSE.read_text()
    nats_address = f"127.0.0.1:{free_port()}"
    _, _, database = postgres.new_database("vulcan").partition("@")
    replacements = {
        "nats:4222": nats_address,
        "0.0.0.0:4222": nats_address,
        "127.0.0.1:8222": f"127.0.0.1:{free_port()}",
        "postgres:5432/vulcan": database,
        "store_dir: /data": f"store_dir: {directory}",
        "/etc/nats": str(directory),
        "/etc/vulcan": str(directory / "keys"),
    }
    for inside, here in replacements.items():
        assert inside in text
        text = text.replace(inside, here)
    return interpolated(yaml.safe_load(text), dict.fromkeys(["NATS_PASSWORD", "POSTGRES_PASSWORD"], AWKWARD_PASSWORD))


def variables_of(service):
    return service["environment"] | {"VULCAN_LISTEN_ADDR": "127.0.0.1:0"}


def wait_until_healthy(service, server):
    _cmd, _python, *arguments = (word.replace("8080", str(server.port)) for word in service["healthcheck"]["test"])
    until(lambda: subprocess.run([sys.executable, *arguments], env={}).returncode == 0)


def test_the_compose_files_commands_and_variables_run_a_workload_and_a_sandbox(scratch, directory, postgres):
    compose = compose_for_this_host(directory, postgres)
    services = compose["services"]
    Path(services["nats"]["configs"][0]["target"]).write_text(compose["configs"]["nats"]["content"])
    as_ordinary_user(directory)
    with ExitStack() as stack:
        variables = services["nats"]["environment"] | {"PATH": f"{Path(NATS_SERVER).parent}:{os.defpath}"}
        nats = stack.enter_context(subprocess.Popen(services["nats"]["command"], env=variables))
        stack.callback(nats.kill)
        servers = {}
        for name in ("api", "projector", "scheduler", "executor"):
            assert services[name]["command"] == ["serve", "--role", name]
            own_directory = stack.enter_context(scratch())
            server = Server(own_directory, roles=[name], ordinary_user=True, variables=variables_of(services[name]))
            servers[name] = stack.enter_context(server)
        for name, server in servers.items():
            wait_until_healthy(services[name], server)
        assert servers["api"].run("bash", "echo $((6 * N))", secrets={"N": "7"})["stdout"] == "42\n"
        made = servers["api"].http.post("/sandboxes", headers={"X-Tenant-ID": "acme"})
        command = {"command": "echo relayed", "wait": True}
        ran = servers["api"].http.post(
            f"{made.headers['location']}/exec", json=command, headers={"X-Tenant-ID": "acme"}
        )
        assert (made.status_code, ran.json()["stdout"]) == (201, "relayed\n")
        assert servers["executor"].http.get("/v1/stats").status_code == 404
        assert [name for name, server in servers.items() if list(server.directory.glob("vulcan.db*"))] == ["executor"]


def test_nats_may_require_tls_a_client_certificate_and_a_password(directory):
    authority = trustme.CA()
    files = {name: directory / f"{name}.pem" for name in ("ca", "server", "client")}
    authority.cert_pem.write_to_path(files["ca"])
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(files["server"])
    authority.issue_cert("node").private_key_and_cert_chain_pem.write_to_path(files["client"])
    tls = {
        "cert_file": str(files["server"]),
        "key_file": str(files["server"]),
        "ca_file": str(files["ca"]),
        "verify": True,
    }
    with Nats(directory, tls=tls, authorization={"user": "node", "password": "secret"}) as nats:
        settings = {"nats_url": f"tls://node:secret@127.0.0.1:{nats.port}", "nats_ca": files["ca"]}
        refused = Server(directory, **settings).command("events")
        assert "cannot connect to NATS" in refused.stderr
        assert "secret" not in refused.stderr
        with Server(directory, nats_cert=files["client"], **settings) as server:
            assert server.run("bash", "echo private")["stdout"] == "private\n"


def test_tls_is_never_silently_dropped(directory):
    with Nats(directory) as nats:
        refused = Server(directory, nats_url=f"tls://127.0.0.1:{nats.port}").command("events")
    assert "cannot connect to NATS" in refused.stderr
