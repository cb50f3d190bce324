"""Sending input to a workload whose stdin is open."""

from typing import Literal

from litestar import post
from msgspec import Struct

from vulcan.api.core.context import context_of
from vulcan.api.faces.v1 import requests, responses
from vulcan.api.faces.v1.workloads import Id
from vulcan.api.http import inputs
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import BYTES, Contract, Parameter

_PARAMETERS = [
    Parameter("close", bool, "End stdin after this body, which may be empty."),
    Parameter("Idempotency-Key", str, "The same key and body are added only once.", "header"),
]


class WorkloadInput(Struct):
    workload_id: str
    stdin: Literal["open", "closed"]
    live_input_bytes: int


@post(
    "/v1/workloads/{id:str}/input",
    status_code=200,
    access=Access.USER,
    contract=Contract({200: WorkloadInput}, BYTES, _PARAMETERS),
)
async def send_input(request: HttpRequest, workload_id: Id) -> WorkloadInput:
    """Append the body, byte for byte, to the stdin of a workload that was submitted with `"stdin": "open"`."""
    context = context_of(request)
    close = inputs.flag(request, "close")
    key = requests.idempotency_key(request)
    data = await inputs.read_bytes(request, context.settings.max_request_bytes)
    workload = await context.live_inputs.send(identify(request), workload_id, data, close=close, key=key)
    shown = responses.summary(workload)
    return WorkloadInput(shown.id, shown.stdin, shown.live_input_bytes)


ROUTES = [send_input]
