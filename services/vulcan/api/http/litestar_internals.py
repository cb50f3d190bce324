"""Everything that Vulcan does with Litestar's private parts. This is why Litestar is pinned to one minor release.

There are two problems, and Litestar has no public way around either:

- Its router looks up a route's path parameters by the request's method. The port proxies take any method, so theirs are
  stored under none, and the look-up raises KeyError. A mounted application would be found, but has no path parameters.
- It caches the last 1,024 routes, path parameters and query strings, however long they are. One parsed URL can take
  more than a megabyte.
"""

from typing import Any

from litestar import Litestar
from litestar._asgi.routing_trie.traversal import parse_path_params
from litestar._parsers import parse_query_string

_LONGEST_CACHED_URL_BYTES = 512


def patch_router(app: Litestar) -> None:
    """Make the application's router find the routes that take any method, and cache no long path."""
    find_cached: Any = app.asgi_router.handle_routing
    find_uncached = find_cached.__wrapped__

    def find_route(path: str, method: str | None) -> Any:
        find = find_cached if len(path) <= _LONGEST_CACHED_URL_BYTES else find_uncached
        try:
            return find(path=path, method=method)
        except KeyError:
            return find(path=path, method=None)

    app.asgi_router.handle_routing = find_route  # type: ignore[assignment]


def uncache_if_long(path: str, query: bytes) -> None:
    """Empty the caches of parsed URLs if a request has put a long one in them."""
    if len(path) + len(query) > _LONGEST_CACHED_URL_BYTES:
        parse_query_string.cache_clear()
        parse_path_params.cache_clear()
