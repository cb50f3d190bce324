"""Decodes the bodies of requests about workflows, which may hold any JSON, and so millions of values."""

from collections.abc import Callable
from typing import TypeVar

from vulcan.api.core.context import context_of
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError
from vulcan.api.http.inputs import HttpRequest
from vulcan_events.aggregate import Refused
from vulcan_events.long_work import in_thread

T = TypeVar("T")
_LARGE_BYTES = 32 << 10


class RequestBody:
    """The bytes of a request's body, which are decoded only after their values have been counted."""

    def __init__(self, request: HttpRequest, content: bytes) -> None:
        self._bounds = context_of(request).settings.workflow_bounds
        self._content = content
        self.is_large = len(content) > _LARGE_BYTES
        self.is_empty = not content or content.isspace()

    @classmethod
    async def of(cls, request: HttpRequest) -> "RequestBody":
        """Read the whole body of a request."""
        return cls(request, await inputs.read_body(request, context_of(request).settings.max_request_bytes))

    def decode(self, shape: type[T], float_hook: Callable[[str], object] | None = None) -> T:
        """Count the values, and decode them unless they are too many. A large body can be decoded only once."""
        content = self._content
        if self.is_large:
            # The bytes are freed as soon as they have been decoded.
            self._content = b""
        try:
            self._bounds.require_parsable(content)
        except Refused as error:
            raise ApiError(413, str(error)) from None
        return inputs.parse(content, shape, float_hook)

    async def run(self, tenant: str, work: Callable[[], T]) -> T:
        """Do work that grows with the body: in a thread if the body is large, and otherwise at once."""
        if self.is_large:
            return await in_thread(tenant, work)
        return work()
