"""Who is calling, and whether they may. This is decided once, for every face.

The `authenticator` turns any credential into a `Principal`: an API key (`keys`), a JWT (`tokens`), a password
(`passwords`) or a client certificate (`certificates`). The `gate` compares the principal's scopes with the `Access`
that the route states, counts the request, and stores the `Caller`. A handler gets that from `identify`.
"""

from vulcan.api.http.identity.caller import Access, Caller, identify

__all__ = ["Access", "Caller", "identify"]
