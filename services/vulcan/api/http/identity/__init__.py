"""Who is calling, and whether they may: once, for every face."""

from vulcan.api.http.identity.caller import Access, Caller, identify

__all__ = ["Access", "Caller", "identify"]
