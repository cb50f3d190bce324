"""Serves the dashboard's files. They hold no data: its pages call the API as any client does.

Every file is served as it lies in `vulcan/ui`, except for catalog.js, which is generated from the catalog.
"""

import functools
import hashlib
import json
from pathlib import Path

from litestar import Response, get

from vulcan import catalog
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Access
from vulcan.api.http.inputs import HttpRequest

_UI_DIRECTORY = Path(__file__).parents[2] / "ui"
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# Pages show text that programs wrote. Even if some of it became markup, it could neither run nor load anything.
_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
# Redirects are relative, so that they work below a proxy's prefix.
_FIRST_PAGE = "ui/"
_API_REFERENCE = {"/docs": "ui/#/api", "/docs/": "../ui/#/api"}


@get(["/", "/docs", "/ui", "/ui/{path:path}"], access=Access.PUBLIC, contract=None)
async def dashboard(request: HttpRequest) -> Response[bytes]:
    # The router drops a final slash, but that decides what the page's relative links mean.
    path, _, _ = request.scope["raw_path"].decode("latin-1").partition("?")
    if not path.startswith("/ui/"):
        location = _API_REFERENCE.get(path, _FIRST_PAGE)
        return Response(b"", status_code=302, headers={"Location": location}, media_type="text/plain")

    name = path.removeprefix("/ui/") or "index.html"
    content = catalog_module() if name == "catalog.js" else _files().get(name)
    if content is None:
        raise ApiError(404, "the dashboard has no such file")
    etag = f'"{hashlib.sha256(content).hexdigest()[:16]}"'
    headers = {
        "Content-Security-Policy": _CONTENT_SECURITY_POLICY,
        "Referrer-Policy": "no-referrer",
        "Cache-Control": "no-cache",
        "ETag": etag,
    }
    if request.headers.get("if-none-match") == etag:
        return Response(b"", status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=_MEDIA_TYPES[Path(name).suffix])


def catalog_module() -> bytes:
    """Return the ES module that tells the dashboard which runtimes there are.

    It has no isolations, because the dashboard offers only those that `/v1/backends` lists.
    """
    runtimes = [runtime for runtime in catalog.all_runtimes() if runtime.for_workloads]
    names = [runtime.name for runtime in runtimes]
    samples = {runtime.name: runtime.sample for runtime in runtimes if runtime.sample}
    return (
        "// The server generates this from its catalog.\n"
        f"export const WORKLOAD_RUNTIMES = {json.dumps(names)};\n"
        f"export const SAMPLES = {json.dumps(samples, indent=2)};\n"
    ).encode()


@functools.cache
def _files() -> dict[str, bytes]:
    """Return the content of each file by its name. A request is only looked up here, so it can reach no other file."""
    paths = [path for path in _UI_DIRECTORY.rglob("*") if path.suffix in _MEDIA_TYPES]
    return {str(path.relative_to(_UI_DIRECTORY)): path.read_bytes() for path in paths}


ROUTES = [dashboard]
