"""Reads an image's configuration from the OCI layout that skopeo has written. All of it is untrusted."""

import os
from pathlib import Path, PurePosixPath

import msgspec
from msgspec import Struct

from vulcan.executor.node.tools import SetupFailed

_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}
_MAX_PROCESS_BYTES = 128 << 10
_NUL_IN_JSON = b"\\u0000"


class Process(Struct, frozen=True, rename="pascal"):
    """The part of an image's configuration that says what to run."""

    entrypoint: tuple[str, ...] | None = None
    cmd: tuple[str, ...] | None = None
    env: tuple[str, ...] | None = None
    user: str | None = None
    working_dir: str | None = None


class _Descriptor(Struct):
    digest: str


class _Index(Struct):
    manifests: list[_Descriptor]


class _Manifest(Struct):
    config: _Descriptor


class _Configuration(Struct):
    architecture: str = ""
    config: Process | None = None


def read_layout(reference: str, directory: Path) -> tuple[str, Process]:
    """Return the digest of a layout's one image, and what it runs. Raise SetupFailed if it cannot run on this node."""
    try:
        [descriptor] = msgspec.json.decode((directory / "index.json").read_bytes(), type=_Index).manifests
        manifest = msgspec.json.decode(_blob(directory, descriptor), type=_Manifest)
        configuration = msgspec.json.decode(_blob(directory, manifest.config), type=_Configuration)
    except (OSError, ValueError) as error:
        raise SetupFailed(f"{reference} is not a usable image: {error}") from error
    architecture_here = _ARCHITECTURES.get(os.uname().machine)
    if configuration.architecture not in ("", architecture_here):
        raise SetupFailed(f"{reference} is for {configuration.architecture[:20]}, and this node is {architecture_here}")
    process = configuration.config or Process()
    encoded = msgspec.json.encode(process)
    if _NUL_IN_JSON in encoded or len(encoded) > _MAX_PROCESS_BYTES:
        raise SetupFailed(f"{reference} has NUL, or more than 128 KiB, in its command and environment")
    return descriptor.digest, process


def _blob(directory: Path, descriptor: _Descriptor) -> bytes:
    # Taking only the last part keeps a made-up digest from leading out of the layout.
    name = PurePosixPath(descriptor.digest.partition(":")[2]).name
    return (directory / "blobs/sha256" / name).read_bytes()
