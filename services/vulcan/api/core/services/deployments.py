"""Deploying, updating, deleting and reading services.

A command first checks the view, so that it can refuse before it compiles anything. It checks again when it appends its
event, since another request may have come between.
"""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from ulid import ULID

from vulcan.api.core.admission import Admission
from vulcan.api.core.services.releases import Releases, ServiceOrder
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Caller
from vulcan.api.http.streaming import Streams
from vulcan.server.settings import Settings
from vulcan_events import service as model
from vulcan_events import service_log
from vulcan_events.envelope import Fact, Recorded
from vulcan_events.log import Log
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.dispatch import Inspect, Vitals
from vulcan_events.log.errors import Conflict, NotFound
from vulcan_events.log.stream import is_token
from vulcan_events.node import Node
from vulcan_events.service import Service
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.listings import Listed
from vulcan_projections.views import Views

_MAX_GRACE_MS = 3_600_000
# A command waits this long for the new instance, so that the first look at a service usually finds it running.
_START_PATIENCE_S = 1


class Services:
    def __init__(self, settings: Settings, log: Log, views: Views, admission: Admission, streams: Streams) -> None:
        self._settings = settings
        self._log = log
        self._views = views
        self._streams = streams
        self._releases = Releases(settings, log, admission)

    async def deploy(self, caller: Caller, service_id: str, make_order: Callable[[], ServiceOrder]) -> None:
        """Deploy a service under an id that is new, or whose service has been deleted.

        `make_order` is called once the id is known to be free, so a conflict is reported before a fault in the order.
        """
        tenant = caller.tenant
        if not is_token(service_id):
            raise BadRequest("service_id must be 1 to 64 letters, digits, '_' or '-'")
        earlier = await self._latest(tenant, service_id)
        if earlier:
            _require_deleted(earlier.state)
        await self._require_room(tenant)
        release = await self._releases.store(tenant, make_order())
        async with self._releases.compiled(tenant, release):
            fact = model.Deployed(release, service_log.OUTPUT_PREFIX + str(ULID()))
            written = await self._record_deployment(caller, service_id, fact, earlier)
        await self._wait_for_start(written)

    async def update(self, caller: Caller, found: Listed[Service], make_order: Callable[[], ServiceOrder]) -> None:
        """Give a service a new release. `make_order` is called once the service is known not to be terminating."""
        _require_undeleted(found.state)
        release = await self._releases.store(caller.tenant, make_order())

        def decide(service: Service) -> Fact:
            _require_undeleted(service)
            return model.Updated(release)

        async with self._releases.compiled(caller.tenant, release):
            written = await self._log.services.execute(
                caller.tenant, found.state.id, caller.origin, decide, known=found.known
            )
        await self._wait_for_start(written)

    async def delete(self, caller: Caller, service_id: str, grace_ms: int | None, *, force: bool) -> int:
        """Begin to delete a service, and return the grace period that it has between SIGTERM and the kill."""
        granted_ms = _grace_period_ms(grace_ms, force=force)

        def decide(service: Service) -> Fact:
            cuts_grace_short = force and service.status == "terminating" and service.grace_ms
            if not cuts_grace_short:
                _require_undeleted(service)
            return service.delete(granted_ms)

        found = await self.get(caller.tenant, service_id)
        await self._log.services.execute(caller.tenant, service_id, caller.origin, decide, known=found.known)
        return granted_ms

    async def get(self, tenant: str, service_id: str) -> Listed[Service]:
        """Return a service as of every write acknowledged so far. One that has been deleted is not found."""
        found = await self._latest(tenant, service_id)
        if found is None or found.state.status == "deleted":
            raise _not_found(service_id)
        return found

    async def recent_events(self, found: Listed[Service]) -> AsyncIterator[Recorded]:
        """Yield a service's latest events, up to the last one that `found` reflects."""
        service = found.state
        async for recorded in self._log.events.read(service.tenant, model.KIND.name, found.recent[0] - 1, service.id):
            if recorded.sequence <= found.recent[-1]:
                yield recorded

    async def vitals(self, tenant: str, services: Sequence[Service]) -> dict[str, Vitals]:
        """Return by id what the running services use now. Those whose node does not answer are left out."""
        ids_by_node = defaultdict(list)
        for service in services:
            if service.claimed:
                ids_by_node[service.node_id].append(service.id)
        questions = [
            self._log.dispatch.ask(node_id, Inspect(tenant, tuple(ids)), dict[str, Vitals])
            for node_id, ids in ids_by_node.items()
        ]
        vitals: dict[str, Vitals] = {}
        for answer in await asyncio.gather(*questions):
            vitals.update(answer or {})
        return vitals

    async def serving_node(self, tenant: str, service_id: str, here: str) -> Node:
        """Return the node that serves a service's port, which the node `here` has found that it does not."""
        service = (await self.get(tenant, service_id)).state
        if not service.release.port:
            raise ApiError(404, f"Service '{service_id}' declares no port")
        if not service.claimed:
            raise ApiError(502, f"Service '{service_id}' is {service.status}")
        node = self._log.nodes.known.get(service.node_id)
        if node is None or not node.is_alive(datetime.now(UTC)) or node.id == here:
            raise ApiError(502, f"Service '{service_id}' is starting")
        if not node.url:
            raise ApiError(502, f"the node {node.id} that runs the service has no VULCAN_LISTEN_ADDR")
        return node

    async def _latest(self, tenant: str, service_id: str) -> Listed[Service] | None:
        """Return a service as of every write acknowledged so far, even if it has been deleted."""
        if not is_token(service_id):
            return None
        views = await self._views.current()
        return await views.services.get(tenant, service_id)

    async def _require_room(self, tenant: str) -> None:
        most = self._settings.tenant_max_services
        _, total = await self._views.services.page(tenant, status=None, limit=0, offset=0)
        if total >= most:
            raise ApiError(429, f"the tenant already has its limit of {most} services")

    async def _record_deployment(
        self, caller: Caller, service_id: str, fact: model.Deployed, earlier: Listed[Service] | None
    ) -> Versioned[Service]:
        def deploy_again(service: Service) -> Fact:
            _require_deleted(service)
            return fact

        try:
            return await self._log.services.create(caller.tenant, service_id, caller.origin, fact)
        except Conflict:
            known = earlier.known if earlier else None
            return await self._log.services.execute(caller.tenant, service_id, caller.origin, deploy_again, known=known)

    async def _wait_for_start(self, written: Versioned[Service]) -> None:
        service = written.state
        look = partial(self._views.services.get, service.tenant, service.id)

        def has_started(seen: Listed[Service] | None) -> bool:
            return seen is not None and seen.state.attempt > service.attempt

        with self._views.changes.watch(service.tenant, service.id) as changed, suppress(ViewsUnavailable):
            await self._streams.wait_for(changed, look, has_started, _START_PATIENCE_S)


def _grace_period_ms(asked_ms: int | None, *, force: bool) -> int:
    if force:
        return 0
    if asked_ms is None:
        return model.DEFAULT_GRACE_MS
    if asked_ms > _MAX_GRACE_MS:
        raise BadRequest(f"grace_ms must be at most {_MAX_GRACE_MS}")
    return asked_ms


def _require_deleted(service: Service) -> None:
    if service.status != "deleted":
        raise ApiError(409, f"Service '{service.id}' already deployed", code="service_exists")


def _require_undeleted(service: Service) -> None:
    """Refuse a service that has been deleted, or is being deleted."""
    if service.status == "deleted":
        raise _not_found(service.id)
    if service.status == "terminating":
        raise ApiError(409, "Service is already terminating", code="already_terminating")


def _not_found(service_id: str) -> NotFound:
    return NotFound(f"Service '{service_id[:80]}' not found")
