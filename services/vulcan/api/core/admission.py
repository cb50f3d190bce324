"""What any work passes before it is recorded: the operator's limits, its tenant's quota, and routing."""

from collections.abc import Mapping
from functools import partial

from msgspec.structs import replace

from vulcan.api.http.errors import BadRequest
from vulcan.catalog.routing import Router, Unroutable
from vulcan.secrets.sealing import SealingKeys
from vulcan.server.settings import MIN_MEM_MB, Settings
from vulcan_events.log import Log
from vulcan_events.log.ttl_cache import TtlCache
from vulcan_events.node import Needs
from vulcan_events.program import Limits, Sealed
from vulcan_events.quota import Quota


class Admission:
    def __init__(self, settings: Settings, log: Log, quotas: TtlCache[str, Quota]) -> None:
        self._settings = settings
        self._log = log
        self.router = Router(settings)
        self.max_timeout_s = settings.max_timeout_s
        self.quotas = quotas
        self.sealing = SealingKeys(settings.secret_keys_path)

    def limits(self, cpus: int | None, mem_mb: int | None, timeout_s: int | None) -> Limits:
        """The operator's defaults, with what the caller asked for where that is allowed."""
        asked = {"cpus": cpus, "mem_mb": mem_mb, "timeout_s": timeout_s}
        for name, value in asked.items():
            least, most = MIN_MEM_MB if name == "mem_mb" else 1, getattr(self._settings, f"max_{name}")
            if value is not None and not least <= value <= most:
                raise BadRequest(f"resources.{name} must be from {least} to {most}")
        return replace(self._settings.default_limits(), **{name: value for name, value in asked.items() if value})

    def seal(self, tenant: str, secrets: Mapping[str, str]) -> Sealed | None:
        return self.sealing.seal(tenant, secrets) if secrets else None

    async def route(self, tenant: str, needs: Needs, limits: Limits, secrets: Sealed | None = None) -> str:
        """The isolation that it gets. Refuses what would wait for ever."""
        needs = replace(needs, cpus=limits.cpus, mem_mb=limits.mem_mb, key_id=secrets.key_id if secrets else None)
        resolve = partial(self.router.resolve, needs, self._log.nodes.executors.values(), await self.quotas.get(tenant))
        try:
            return resolve()
        except Unroutable:
            # A node may have joined, or been given an environment, an image or a key, a moment ago.
            await self._log.current_nodes()
            return resolve()
