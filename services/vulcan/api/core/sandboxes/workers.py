"""The commands of a sandbox worker that registers over HTTP: its lease, and its reports on its machines."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Literal

from msgspec.structs import replace

from vulcan.api.core import registrations
from vulcan.api.core.context import Context
from vulcan.api.core.sandboxes import vms
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Caller
from vulcan_events.node import Node, Shape, Vm
from vulcan_events.sandbox import COMPONENT_PATTERN

LEASE_S = 120
HEARTBEAT_S = 30


class RegisteredWorker:
    """One worker, which the caller has been found to speak for. It need not have registered yet."""

    def __init__(self, context: Context, caller: Caller, name: str) -> None:
        if not re.fullmatch(COMPONENT_PATTERN, name):
            raise BadRequest("worker_id must be 1 to 64 letters, digits or '_': it is part of sandboxes' ids")
        if not caller.is_admin and caller.principal.user != name:
            raise ApiError(403, "the token's sub is another worker")
        self._context = context
        self._nodes = context.log.nodes
        self._name = name
        # A worker serves only its own tenant. The operator's have none, and serve all.
        self._tenant = "" if caller.is_operator else caller.tenant
        self._node_id = registrations.sandbox_worker_id(name, self._tenant)

    async def register(
        self, *, url: str, hostname: str, hardware_sku: str, cpus: int, mem_mb: int, sandbox_slots: int
    ) -> datetime:
        """Register the worker or renew its lease, and return when the lease ends."""
        now = datetime.now(UTC)
        namesake = self._nodes.known.get(self._name)
        # The broker would send this worker's sandboxes to the node that already has its name.
        if self._tenant and namesake and namesake.is_alive(now):
            raise ApiError(409, f"{self._name} is the id of one of the operator's nodes")
        if self._node_id not in self._nodes.known:
            await registrations.make_room(self._nodes, self._tenant, "sandbox_worker")
        fresh = Node(
            id=self._node_id,
            name=self._name,
            tenant=self._tenant,
            hostname=hostname,
            version="",
            state="ready",
            slots=0,
            cpus=cpus,
            mem_mb=mem_mb,
            backends=(),
            started_at=now,
            expires_at=now + timedelta(seconds=LEASE_S),
            lease_s=LEASE_S,
            role="sandbox_worker",
            url=url,
            hardware_sku=hardware_sku,
            sandbox_slots=sandbox_slots,
            sandbox_cpus=cpus,
        )

        def renew(node: Node | None) -> Node:
            if node is None:
                return fresh
            return replace(fresh, started_at=node.started_at, vms=node.vms)

        await self._change(renew)
        return fresh.expires_at

    async def deregister(self) -> None:
        await self._change(lambda node: replace(node, state="stopped", vms=()) if node else None)

    async def assign_vm(self) -> Shape | None:
        """Return the shape of one machine that the worker should start ahead of demand, if any is wanted."""

        def assign(node: Node | None) -> Node | None:
            if node is None:
                raise _unregistered()
            vms.require_room(self._nodes, node)
            shape = vms.next_to_start(node, self._context.placement.demand_for(node))
            if shape is None:
                return None
            return vms.with_vm(node, Vm("", shape, "starting", datetime.now(UTC)))

        changed = await self._change(assign)
        return changed.vms[-1].shape if changed else None

    async def report_vm(self, vm_id: str, shape: Shape, state: Literal["ready", "claimed", "retired"]) -> None:
        """Record a machine's new state. Without authentication, an unregistered worker is ignored and not refused."""
        must_be_registered = await self._context.gate.authenticator.is_required()

        def note(node: Node | None) -> Node | None:
            if node is None:
                if must_be_registered:
                    raise _unregistered()
                return None
            if state == "retired":
                return vms.without_vm(node, vm_id)
            if not vms.has_vm(node, vm_id):
                vms.require_room(self._nodes, node)
            return vms.with_vm(node, Vm(vm_id, shape, state))

        await self._change(note)

    async def _change(self, change: Callable[[Node | None], Node | None]) -> Node | None:
        """Change the worker's node. `change` gets the node while its lease holds, and None otherwise."""

        def checked(node: Node | None) -> Node | None:
            if node and node.role != "sandbox_worker":
                raise ApiError(409, f"{self._name} is the id of an executor, which announces itself")
            if node and node.is_alive(datetime.now(UTC)):
                return change(node)
            return change(None)

        changed = await self._nodes.change(self._node_id, checked)
        await self._nodes.refresh()
        return changed


def _unregistered() -> ApiError:
    return ApiError(403, "the worker has no active registration")
