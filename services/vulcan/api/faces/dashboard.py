"""The dashboard's files. They hold no data: its pages call the API as any client does."""

import functools
import hashlib
from pathlib import Path

from litestar import Response, get

from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Access
from vulcan.api.http.inputs import HttpRequest

_ROOT = Path(__file__).parents[2] / "ui"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)


@functools.cache
def _files() -> dict[str, bytes]:
    return {str(path.relative_to(_ROOT)): path.read_bytes() for path in _ROOT.rglob("*") if path.suffix in _TYPES}


def _moved(place: str) -> Response[bytes]:
    return Response(b"", status_code=302, headers={"Location": place}, media_type="text/plain")


@get(["/", "/docs", "/ui", "/ui/{path:path}"], access=Access.PUBLIC, contract=None)
async def dashboard(request: HttpRequest) -> Response[bytes]:
    path = request.scope["raw_path"].decode("latin-1").partition("?")[0]
    if not path.startswith("/ui/"):
        return _moved({"/docs": "ui/#/api", "/docs/": "../ui/#/api"}.get(path, "ui/"))
    name = path.removeprefix("/ui/") or "index.html"
    if (content := _files().get(name)) is None:
        raise ApiError(404, "the dashboard has no such file")
    tag = f'"{hashlib.sha256(content).hexdigest()[:16]}"'
    headers = {
        "Content-Security-Policy": _POLICY,
        "Referrer-Policy": "no-referrer",
        "Cache-Control": "no-cache",
        "ETag": tag,
    }
    if request.headers.get("if-none-match") == tag:
        return Response(b"", status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=_TYPES[Path(name).suffix])


ROUTES = [dashboard]
