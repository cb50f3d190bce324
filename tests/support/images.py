"""An OCI image that the tests build from BusyBox, and a real registry on loopback to push it to."""

import gzip
import hashlib
import io
import json
import shutil
import socket
import subprocess
import tarfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.server import free_port
from tests.support.waiting import until

CREDENTIALS = "tester:open sesame"
_HTPASSWD = "tester:$2b$04$yYebPALtwyzLPSOJc4kEa.oL.Fkf6Wyw5ff1LYZ8.OFXTts7Tu5ue\n"
_OCI = "application/vnd.oci.image"


class Link(str):
    """A layer's entry that is a symbolic link to this target."""


def base_layer():
    tools = ("sh", "echo", "cat", "ls", "id", "pwd", "touch", "sleep")
    return {
        "bin/busybox": Path(shutil.which("busybox")).read_bytes(),
        **{f"bin/{tool}": Link("busybox") for tool in tools},
        "etc/passwd": b"root:x:0:0::/root:/bin/sh\napp:x:1234:4321::/home/app:/bin/sh\n",
        "etc/group": b"root:x:0:\nstaff:x:50:\n",
    }


def _tar(entries):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in entries.items():
            entry = tarfile.TarInfo(name)
            if isinstance(content, Link):
                entry.type, entry.linkname = tarfile.SYMTYPE, content
                archive.addfile(entry)
            else:
                entry.size, entry.mode = len(content), 0o4700 if name.startswith("bin/") else 0o600
                archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def write_layout(directory, layers, **config):
    blobs = directory / "blobs/sha256"
    blobs.mkdir(parents=True)

    def digest(data):
        return f"sha256:{hashlib.sha256(data).hexdigest()}"

    def blob(kind, content):
        data = content if isinstance(content, bytes) else json.dumps(content).encode()
        (blobs / digest(data)[7:]).write_bytes(data)
        return {"mediaType": f"{_OCI}.{kind}", "digest": digest(data), "size": len(data)}

    tars = list(map(_tar, layers))
    rootfs = {"type": "layers", "diff_ids": list(map(digest, tars))}
    manifest = {
        "schemaVersion": 2,
        "config": blob("config.v1+json", {"architecture": "amd64", "os": "linux", "config": config, "rootfs": rootfs}),
        "layers": [blob("layer.v1.tar+gzip", gzip.compress(each, 1, mtime=0)) for each in tars],
    }
    index = {"schemaVersion": 2, "manifests": [blob("manifest.v1+json", manifest)]}
    (directory / "index.json").write_text(json.dumps(index))
    (directory / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    return directory


def convert(layout, destination, *options):
    command = ["skopeo", "--insecure-policy", "copy", "--quiet", *options, f"oci:{layout}", destination]
    subprocess.run(command, check=True)


@contextmanager
def registry(directory):
    """Yields its host and port. It asks for CREDENTIALS."""
    address = ("127.0.0.1", free_port())
    (directory / "htpasswd").write_text(_HTPASSWD)
    config = {
        "version": "0.1",
        "storage": {"filesystem": {"rootdirectory": str(directory / "registry")}},
        "http": {"addr": "{}:{}".format(*address)},
        "auth": {"htpasswd": {"realm": "tests", "path": str(directory / "htpasswd")}},
    }
    (directory / "registry.yml").write_text(json.dumps(config))

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(address) == 0

    command = ["docker-registry", "serve", directory / "registry.yml"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            until(listens)
            yield config["http"]["addr"]
        finally:
            process.kill()
