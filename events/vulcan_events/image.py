"""The name of an OCI image. It is only ever a name in a registry, never a path or a transport."""

import re

DOCKER_HUB = "docker.io"
_PART = r"[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*"
_HOST = r"[a-zA-Z0-9](?:[a-zA-Z0-9.-]*[a-zA-Z0-9])?(?::[0-9]{1,5})?"
_NAME = re.compile(
    rf"(?P<path>{_PART}(?:/{_PART})*)(?P<tag>:\w[\w.-]{{0,127}})?(?P<digest>@sha256:[0-9a-f]{{64}})?", re.ASCII
)
_MAX_LENGTH = 400


class BadReference(ValueError):
    pass


def canonical(reference: str) -> str:
    """With registry and tag or digest spelled out, as Docker would: alpine is docker.io/library/alpine:latest."""
    first, slash, rest = reference.partition("/")
    has_registry = slash and (first == "localhost" or "." in first or ":" in first)
    host, name = (first.lower(), rest) if has_registry else (DOCKER_HUB, reference)
    parts = len(reference) <= _MAX_LENGTH and re.fullmatch(_HOST, host) and _NAME.fullmatch(name)
    if not parts:
        raise BadReference(
            f"{reference[:80]!r} is not an image reference, such as alpine:3 or registry.example/team/app:1"
        )
    library = "library/" if host == DOCKER_HUB and "/" not in parts["path"] else ""
    return f"{host}/{library}{parts['path']}{parts['digest'] or parts['tag'] or ':latest'}"


def registry(canonical_reference: str) -> str:
    return canonical_reference.partition("/")[0]
