"""Litestar's connection types, without the type parameters that Vulcan does not use."""

from typing import Any

from litestar import Request, WebSocket
from litestar.connection import ASGIConnection

HttpRequest = Request[Any, Any, Any]
Socket = WebSocket[Any, Any, Any]
# This is either of the two.
Connection = ASGIConnection[Any, Any, Any, Any]
