"""The reference to an OCI image. It is only ever a name in a registry, never a path or a transport."""

import re

DOCKER_HUB = "docker.io"
_PART = r"[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*"
_HOST = r"[a-zA-Z0-9](?:[a-zA-Z0-9.-]*[a-zA-Z0-9])?(?::[0-9]{1,5})?"
_NAME = re.compile(
    rf"(?P<path>{_PART}(?:/{_PART})*)(?P<tag>:\w[\w.-]{{0,127}})?(?P<digest>@sha256:[0-9a-f]{{64}})?", re.ASCII
)
_MAX_LENGTH = 400
_MAX_QUOTED_LENGTH = 80


class BadReference(ValueError):
    """The text is not an image reference."""


def canonical(reference: str) -> str:
    """Return the reference with its registry and its tag or digest spelled out, as Docker would.

    For example, `alpine` becomes `docker.io/library/alpine:latest`. Raise BadReference if the text is no reference.
    """
    host, name = _split_off_host(reference)
    if len(reference) > _MAX_LENGTH or not re.fullmatch(_HOST, host):
        raise _bad_reference(reference)
    parts = _NAME.fullmatch(name)
    if parts is None:
        raise _bad_reference(reference)

    path = parts["path"]
    if host == DOCKER_HUB and "/" not in path:
        path = f"library/{path}"
    if parts["digest"]:
        return f"{host}/{path}{parts['digest']}"
    tag = parts["tag"] or ":latest"
    return f"{host}/{path}{tag}"


def registry(canonical_reference: str) -> str:
    """Return the host, and any port, of the registry that holds the image."""
    return canonical_reference.partition("/")[0]


def _split_off_host(reference: str) -> tuple[str, str]:
    first, slash, rest = reference.partition("/")
    looks_like_a_host = first == "localhost" or "." in first or ":" in first
    if slash and looks_like_a_host:
        return first.lower(), rest
    return DOCKER_HUB, reference


def _bad_reference(reference: str) -> BadReference:
    quoted = repr(reference[:_MAX_QUOTED_LENGTH])
    return BadReference(f"{quoted} is not an image reference, such as alpine:3 or registry.example/team/app:1")
