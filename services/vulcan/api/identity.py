"""Who is calling."""

import re
from typing import Any

from litestar import Request
from msgspec import Struct

from vulcan.api.errors import BadRequest
from vulcan_events.envelope import Origin, Trace
from vulcan_events.log.stream import is_token

DEFAULT_TENANT = "default"
_USER = re.compile(r"[\x20-\x7e]{1,128}")
_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}")
_MAX_TRACESTATE = 512


class Caller(Struct, frozen=True):
    tenant: str
    origin: Origin


def identify(request: Request[Any, Any, Any]) -> Caller:
    """With authentication off, the headers name the caller."""
    headers = request.headers
    tenant = headers.get("x-tenant-id") or DEFAULT_TENANT
    if not is_token(tenant):
        raise BadRequest("X-Tenant-ID must be 1 to 64 letters, digits, '_' or '-'")
    user = headers.get("x-remote-user")
    if user and not _USER.fullmatch(user):
        raise BadRequest("X-Remote-User must be 1 to 128 printable ASCII characters")
    trace = None
    if _TRACEPARENT.fullmatch(parent := headers.get("traceparent", "")):
        state = headers.get("tracestate", "")
        trace = Trace(parent, state if len(state) <= _MAX_TRACESTATE else "")
    return Caller(tenant, Origin(f"user:{user}" if user else "anonymous", trace))
