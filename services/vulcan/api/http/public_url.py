"""Where a client has reached Vulcan, which is not this node if another has relayed the request."""

from litestar.datastructures import URL
from litestar.types import Scope

from vulcan.server.settings import Settings

# A node that relays a request gives its own public URL in this header. A client may send it too, so like `Host` it is
# only ever used to describe that client's own request.
RELAYED_FROM = b"vulcan-relayed-from"


def is_relayed(scope: Scope) -> bool:
    return bool(_relayed_from(scope))


def scheme(scope: Scope) -> str:
    """Return whether the client speaks "http" or "https"."""
    is_secure = scope["scheme"] in ("https", "wss")
    if relayed_from := _relayed_from(scope):
        is_secure = relayed_from.startswith("https://")
    return "https" if is_secure else "http"


def of(scope: Scope, settings: Settings) -> str:
    """Return the URL, without a final slash, at which the client can reach what it has reached with this request."""
    url = _relayed_from(scope) or settings.advertise_url or f"{scheme(scope)}://{URL.from_scope(scope).netloc}"
    return url.rstrip("/")


def _relayed_from(scope: Scope) -> str:
    return dict(scope["headers"]).get(RELAYED_FROM, b"").decode("latin-1")
