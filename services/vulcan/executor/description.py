"""Describes this node to the cluster: first what is fixed while it runs, and then what it offers at the moment."""

import logging
import socket
from datetime import UTC, datetime
from importlib import metadata

from msgspec.structs import replace

from vulcan.executor import capacity
from vulcan.executor.backends.registry import Registry
from vulcan.executor.node.host import Host
from vulcan.secrets.sealing import SealingKeys
from vulcan.server.settings import BadSetting, Settings
from vulcan_events.node import Node

logger = logging.getLogger(__name__)


def new_node(settings: Settings, node_id: str, url: str) -> Node:
    """Return a node that offers nothing yet. Without a `url` it takes no sandboxes, since no client could reach one."""
    now = datetime.now(UTC)
    return Node(
        id=node_id,
        hostname=socket.gethostname(),
        version=metadata.version("vulcan-engine"),
        state="ready",
        slots=settings.max_concurrency,
        cpus=capacity.workload_cpus(settings),
        mem_mb=settings.node_mem_mb,
        backends=(),
        judges=True,
        registries=tuple(settings.allowed_registries()),
        started_at=now,
        expires_at=now,
        lease_s=settings.lease_s,
        url=url,
        hardware_sku=settings.hardware_sku,
        sandbox_slots=capacity.sandbox_slots(settings).node if url else 0,
        sandbox_cpus=capacity.sandbox_cpus(settings).node,
        service_slots=capacity.service_slots(settings).node,
        shares=capacity.shares(settings),
    )


def surveyed(node: Node, host: Host, registry: Registry, sealing: SealingKeys) -> Node:
    """Return the node with the backends, environments, images and keys that it has now."""
    usable_environments = [each for each in host.environments.all() if not host.environments.problem(each)]
    return replace(
        node,
        backends=tuple(registry.offered()),
        environments=tuple(environment.name for environment in usable_environments),
        images=tuple(image.reference for image in host.images.all()),
        key_ids=_key_ids(sealing),
    )


def _key_ids(sealing: SealingKeys) -> tuple[str, ...]:
    try:
        return sealing.ids()
    except BadSetting as error:
        logger.warning("cannot open secrets", extra={"error": str(error)})
        return ()
