"""Reading a request's body and query, with errors that name the cause."""

from vulcan.api.http.inputs.bodies import body, read_body, read_bytes, streamed_body
from vulcan.api.http.inputs.connections import Connection, HttpRequest, Socket
from vulcan.api.http.inputs.documents import MAX_VALUES, count_values, parse, require_few_values
from vulcan.api.http.inputs.query import (
    PAGING,
    RESUME,
    choice,
    flag,
    lenient_number,
    page,
    resume_from,
    seconds,
    several,
    truth,
    whole_number,
)

__all__ = [
    "MAX_VALUES",
    "PAGING",
    "RESUME",
    "Connection",
    "HttpRequest",
    "Socket",
    "body",
    "choice",
    "count_values",
    "flag",
    "lenient_number",
    "page",
    "parse",
    "read_body",
    "read_bytes",
    "require_few_values",
    "resume_from",
    "seconds",
    "several",
    "streamed_body",
    "truth",
    "whole_number",
]
