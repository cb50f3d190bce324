"""The shape of a signed URL, which opens one port of a sandbox or a service to anyone who has it, until it expires.

The sandboxes and services faces make and verify these URLs. The middleware must recognise one too, to let pages of any
origin use it and to leave its signature out of the log.
"""

import re

from vulcan.api.http import inputs
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity.caller import Principal
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Parameter

# The grant is the segment that acts as the credential: `~EXPIRES.SIGNATURE`.
SIGNED_PATH = re.compile(
    r"/sandboxes/[\w-]+/proxy/(?P<port>[0-9]{1,5})/(?P<grant>~(?P<expires>[0-9]{1,12})\.(?P<signature>[^/]*))"
)
# A service's id is only unique within its tenant, so its grant is `~TENANT.EXPIRES.SIGNATURE`.
SERVICE_PATH = re.compile(
    r"/services/[\w-]+/proxy/"
    r"(?P<grant>~(?P<tenant>[\w-]{1,64})\.(?P<expires>[0-9]{1,12})\.(?P<signature>[0-9a-f]{32}))(?=/|\Z)",
    re.ASCII,
)
SIGNED_PATHS = (SIGNED_PATH, SERVICE_PATH)

_DEFAULT_VALIDITY_S = 3600
EXPIRES_IN = Parameter("expires_in", int, f"Seconds; {_DEFAULT_VALIDITY_S} by default.")


def validity_s(request: HttpRequest, most_s: int) -> int:
    """Return for how long a request asks its URL to work, or refuse it."""
    asked_s = inputs.whole_number("expires_in", request.query_params.get("expires_in"))
    if asked_s is None:
        return _DEFAULT_VALIDITY_S
    if not 1 <= asked_s <= most_s:
        raise BadRequest(f"expires_in must be from 1 to {most_s}")
    return asked_s


def bearer(tenant: str) -> Principal:
    """Return the principal that a tenant's signed URL stands for."""
    return Principal(tenant=tenant, user="", scopes=frozenset({"user"}), actor="signed-url")
