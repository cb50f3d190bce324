"""The errors that the SDK raises. A program that fails raises none: see its workload's `status`."""

import json
from http import HTTPStatus

import httpx


class VulcanError(Exception):
    """The base of the SDK's errors. It is raised itself for a bad URL or id, or an answer that is not Vulcan's."""


class Unreachable(VulcanError):
    """No answer came from the server, and no further try was due or safe. A write may still have been recorded."""


class ApiError(VulcanError):
    """The server refused a request. `str()` of the error is the server's message.

    Attributes:
        status: The HTTP status of the answer.
        request_id: The id under which the server logged the request.
    """

    def __init__(self, message: str, status: int = 0, request_id: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.request_id = request_id


class NotFound(ApiError):
    """What was asked for does not exist (404), or no longer does (410)."""


def error_from_response(response: httpx.Response, content: bytes) -> ApiError:
    """Return the error to raise for an unsuccessful response, whose body is `content`."""
    status = response.status_code
    try:
        message = _message_in(content)
    except (LookupError, TypeError, ValueError):
        url_without_password = response.url.copy_with(userinfo=b"")
        message = f"{url_without_password} did not answer as Vulcan does (HTTP {status})"
    if status == HTTPStatus.UNAUTHORIZED and "authorization" not in response.request.headers:
        message += ". Set VULCAN_API_KEY"
    error_class = NotFound if status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE) else ApiError
    return error_class(message, status, response.headers.get("x-request-id", ""))


def _message_in(content: bytes) -> str:
    """Return the message in the error envelope of any face.

    Every envelope has `error`. That is the message, or a code that stands beside `message`, or an object that holds
    `message`. There may be `details` too.
    """
    fields = json.loads(content)
    if isinstance(fields["error"], dict):
        fields = fields["error"]
    message = fields.get("message") or fields["error"]
    return ": ".join(str(part) for part in (message, fields.get("details")) if part)
