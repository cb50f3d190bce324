"""What the routes of this face share, and the body that asks for a service."""

from typing import Annotated, Any

from litestar.params import PathParameter
from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan import catalog
from vulcan.api.core import programs
from vulcan.api.core.admission import Admission
from vulcan.api.core.services.releases import ServiceOrder
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import Access
from vulcan.text.choices import one_of

Id = Annotated[str, PathParameter(name="service_id")]
# This face has no default tenant, so without authentication a request must name its own.
OF_A_TENANT: dict[str, Any] = {"access": Access.USER, "demands_tenant": True}


class ServiceResources(Struct, forbid_unknown_fields=True):
    cpus: int | None = None
    mem_mb: int | None = None


class ServiceRequest(programs.ProgramRequest, kw_only=True):
    format: str
    service_id: str | None = None
    resources: ServiceResources | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None


def to_order(request: ServiceRequest, tenant: str, admission: Admission) -> ServiceOrder:
    """Return the order that a request stands for, or refuse it."""
    runtime_of_format = catalog.service_formats()
    runtime = runtime_of_format[one_of("format", request.format, runtime_of_format)]
    has_program = request.code or request.files or catalog.runtime(runtime).takes_image
    if not has_program:
        raise BadRequest("code is required")
    resources = request.resources or ServiceResources()
    return ServiceOrder(
        needs=replace(programs.needs(request, runtime), kind="service"),
        program=programs.program(request, runtime),
        limits=admission.limits(resources.cpus, resources.mem_mb, timeout_s=None),
        sealed=admission.seal(tenant, request.secrets or {}),
        port=request.port,
    )
