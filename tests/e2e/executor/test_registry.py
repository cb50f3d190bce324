import base64
import json
from contextlib import ExitStack

from tests.support import system
from tests.support.images import CREDENTIALS, base_layer, convert, registry, write_layout
from tests.support.server import Server


def test_an_image_is_pulled_once_from_an_allowed_registry_with_credentials(directory):
    system.require("oci", "registry")
    auth = directory / "auth.json"
    auth.write_text('{"auths": {}}')

    def push(name, *layers, **config):
        layout = write_layout(directory / f"{len(list(directory.iterdir()))}", [base_layer(), *layers], **config)
        convert(layout, f"docker://{host}/{name}", "--dest-tls-verify=false", f"--dest-creds={CREDENTIALS}")

    def failure(image):
        workload = server.run("oci", None, image=image)
        assert workload["reason"] == "setup"
        return workload["error"]

    with ExitStack() as serving:
        with registry(directory) as host:
            settings = {"registries": f"http://{host}", "registry_auth_file": auth, "images_mb": 20}
            server = serving.enter_context(Server(directory, backends="gvisor", **settings))
            push("team/app:1", Cmd=["echo", "first"])
            push("team/bomb:1", {"zeros": bytes(40 << 20)})
            assert "authentication required" in failure(f"{host}/team/app:1")

            auth.write_text(json.dumps({"auths": {host: {"auth": base64.b64encode(CREDENTIALS.encode()).decode()}}}))
            assert server.run("oci", None, image=f"{host}/team/app:1")["stdout"] == "first\n"
            assert "manifest unknown" in failure(f"{host}/team/app:2")
            assert "VULCAN_IMAGES_MB" in failure(f"{host}/team/bomb:1")
            unlisted = host.replace("127.0.0.1", "localhost")
            refusal = server.post("/v1/workloads/run", 400, "oci", None, image=f"{unlisted}/team/app:1")
            assert f"allowed registries: {host}" in refusal["error"]
            assert "needs an image" in server.post("/v1/workloads/run", 400, "oci", None)["error"]

            push("team/app:1", Cmd=["echo", "second"])
            digest = server.operate("images", "pull", f"{host}/team/app:1").split()[-1]
            assert server.run("oci", None, image=f"{host}/team/app@{digest}")["stdout"] == "second\n"
        assert server.run("oci", None, image=f"{host}/team/app:1")["stdout"] == "second\n"
        stored = [path.name for path in directory.glob("cache/store/images/*") if path.is_dir()]
        assert stored == [digest.replace(":", "-")]
