"""Pulling images from a registry that asks for credentials."""

import base64
import json
from contextlib import ExitStack

import pytest

from tests.support import system
from tests.support.images import CREDENTIALS, base_layer, convert, registry, write_layout
from tests.support.server import Server


class Site:
    """A registry, and a server that may pull from it."""

    def __init__(self, directory, stack):
        self.directory = directory
        self._pushes = 0
        self._running_registry = stack.enter_context(ExitStack())
        self.host = self._running_registry.enter_context(registry(directory))
        self.auth_file = directory / "auth.json"
        settings = {"registries": f"http://{self.host}", "registry_auth_file": self.auth_file, "images_mb": 20}
        self.server = stack.enter_context(Server(directory, backends="gvisor", **settings))

    def push(self, name, *layers, **config):
        self._pushes += 1
        layout = write_layout(self.directory / f"layout-{self._pushes}", [base_layer(), *layers], **config)
        convert(layout, f"docker://{self.host}/{name}", "--dest-tls-verify=false", f"--dest-creds={CREDENTIALS}")

    def run(self, name):
        return self.server.run("oci", None, image=f"{self.host}/{name}")

    def failure(self, name):
        workload = self.run(name)
        assert workload["reason"] == "setup"
        return workload["error"]

    def stop_registry(self):
        self._running_registry.close()


@pytest.fixture(scope="module")
def shared_site(scratch):
    system.require("oci", "registry")
    with ExitStack() as stack:
        site = Site(stack.enter_context(scratch()), stack)
        site.push("team/app:1", Cmd=["echo", "first"])
        yield site


@pytest.fixture
def site(shared_site):
    credentials = {"auth": base64.b64encode(CREDENTIALS.encode()).decode()}
    shared_site.auth_file.write_text(json.dumps({"auths": {shared_site.host: credentials}}))
    return shared_site


def test_an_image_is_pulled_only_with_credentials(site):
    with_credentials = site.auth_file.read_text()
    site.auth_file.write_text('{"auths": {}}')
    assert "authentication required" in site.failure("team/app:1")
    site.auth_file.write_text(with_credentials)
    assert site.run("team/app:1")["stdout"] == "first\n"


def test_an_unknown_tag_fails_with_the_registrys_answer(site):
    assert "manifest unknown" in site.failure("team/app:2")


def test_an_image_that_unpacks_to_more_than_the_limit_is_refused(site):
    site.push("team/bomb:1", {"zeros": bytes(40 << 20)})
    assert "VULCAN_IMAGES_MB" in site.failure("team/bomb:1")


def test_a_registry_that_is_not_listed_is_refused(site):
    unlisted = site.host.replace("127.0.0.1", "localhost")
    refusal = site.server.post("/v1/workloads/run", 400, "oci", None, image=f"{unlisted}/team/app:1")
    assert f"allowed registries: {site.host}" in refusal["error"]


def test_a_workload_without_an_image_is_refused(site):
    assert "needs an image" in site.server.post("/v1/workloads/run", 400, "oci", None)["error"]


# This stops the registry, so it comes last.
def test_a_moved_tag_is_pulled_on_request_replaces_the_old_image_and_outlasts_the_registry(site):
    site.push("team/app:1", Cmd=["echo", "second"])
    digest = site.server.operate("images", "pull", f"{site.host}/team/app:1").split()[-1]
    assert site.run(f"team/app@{digest}")["stdout"] == "second\n"
    site.stop_registry()
    assert site.run("team/app:1")["stdout"] == "second\n"
    stored = [path.name for path in site.directory.glob("cache/store/images/*") if path.is_dir()]
    assert stored == [digest.replace(":", "-")]
