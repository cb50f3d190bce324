"""What the SDK raises. A program that fails is no error: see its workload's `status`."""

import json
from typing import Any

import httpx


class VulcanError(Exception):
    pass


class Unreachable(VulcanError):
    """No answer came, however often it was asked. A write may still have been recorded."""


class ApiError(VulcanError):
    """The server refused, and `str()` of this is its message."""

    def __init__(self, message: str, status: int = 0, request_id: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.request_id = request_id


class NotFound(ApiError):
    pass


def refusal(response: httpx.Response, content: bytes) -> ApiError:
    """From any face's envelope."""
    try:
        body: Any = json.loads(content)
        body = body["error"] if isinstance(body["error"], dict) else body
        message = ": ".join(str(each) for each in (body.get("message") or body["error"], body.get("details")) if each)
    except (LookupError, TypeError, ValueError):
        message = f"{response.url.copy_with(userinfo=b'')} did not answer as Vulcan does (HTTP {response.status_code})"
    if response.status_code == 401 and "authorization" not in response.request.headers:
        message += ". Set VULCAN_API_KEY"
    kind = NotFound if response.status_code in (404, 410) else ApiError
    return kind(message, response.status_code, response.headers.get("x-request-id", ""))
