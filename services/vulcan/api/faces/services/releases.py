"""From a request's code to a release that is known to compile."""

import asyncio
import random
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan.api.core import programs
from vulcan.api.core.context import Context
from vulcan.api.http import buffers
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.catalog.diagnostics import diagnose
from vulcan.tasks import first_of
from vulcan.text.choices import one_of
from vulcan_events.log.dispatch import Check
from vulcan_events.service import Release
from vulcan_events.workload import Result

FORMATS = {f"{runtime}_source": runtime for runtime in ("bash", "elixir", "go", "node", "python")}
FORMATS |= {"oci": "oci", "wasm": "wasm"}
_BUSY_PATIENCE_S = 30


class ServiceResources(Struct, forbid_unknown_fields=True):
    cpus: int | None = None
    mem_mb: int | None = None


class ServiceRequest(programs.ProgramRequest, kw_only=True):
    format: str
    service_id: str | None = None
    resources: ServiceResources | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None


def format_of(runtime: str) -> str:
    return next((name for name, each in FORMATS.items() if each == runtime), runtime)


@asynccontextmanager
async def prepared(context: Context, tenant: str, request: ServiceRequest) -> AsyncIterator[Release]:
    """Yield a release that compiles, for the caller to record. If either fails, its stored program is deleted."""
    release = await _store(context, tenant, request)
    async with context.log.blobs.discarding_if_refused() as blobs:
        if release.program_blob:
            blobs.append(release.program_blob)
        _require_success(await _compile(context, tenant, release))
        yield release


async def _store(context: Context, tenant: str, request: ServiceRequest) -> Release:
    runtime = FORMATS[one_of("format", request.format, FORMATS)]
    resources = request.resources or ServiceResources()
    if not (request.code or request.files or runtime == "oci"):
        raise BadRequest("code is required")
    needs, program = replace(programs.needs(request, runtime), kind="service"), programs.program(request, runtime)
    limits = context.admission.limits(resources.cpus, resources.mem_mb, None)
    secrets = context.admission.seal(tenant, request.secrets or {})
    isolation = await context.admission.route(tenant, needs, limits, secrets)
    await buffers.give_way()
    stored = await context.log.store_program(tenant, program)
    return Release(
        runtime=runtime,
        isolation=isolation,
        limits=limits,
        environment=needs.environment,
        image=needs.image,
        port=request.port,
        secrets=secrets,
        **stored,
    )


def _require_success(result: Result) -> None:
    if result.reason == "compile":
        found, printed = diagnose(result.error), result.error.removeprefix("compilation failed: ")
        raise ApiError(400, "Service code compilation failed", details=found.summary, line=found.line, output=printed)
    if result.reason:
        raise BadRequest(result.error)


async def _compile(context: Context, tenant: str, release: Release) -> Result:
    """Asked of a node directly: as a workload it would wait in the queue, and show among the tenant's own."""
    settings, deadline = context.settings, time.monotonic() + _BUSY_PATIENCE_S
    timeout_s = settings.build_timeout_s + (settings.pull_timeout_s if release.image else 0) + _BUSY_PATIENCE_S
    while time.monotonic() < deadline:
        now = datetime.now(UTC)
        able = [
            node for node in context.log.nodes.executors.values() if node.takes_work(now) and node.meets(release.needs)
        ]
        if not able:
            break
        node_id = random.choice(able).id
        asking = context.log.dispatch.ask(node_id, Check(tenant, release), Result, timeout_s)
        if isinstance(result := await first_of(asking, _until_dead(context, node_id)), Result):
            return result
        await asyncio.sleep(0.1)
    raise ApiError(503, "no node is free to compile the service")


async def _until_dead(context: Context, node_id: str) -> None:
    executors = context.log.nodes.executors
    while node_id in executors and executors[node_id].is_alive(datetime.now(UTC)):  # noqa: ASYNC110
        await asyncio.sleep(0.5)
