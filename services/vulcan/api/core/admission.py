"""The checks that all work passes before it is recorded: the operator's limits, the tenant's quota, and routing."""

import math
from collections.abc import Mapping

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

_WALL_PER_CPU = 2


class Admission:
    """The step that gives new work its limits and its isolation, and seals its secrets."""

    def __init__(self, settings: Settings, log: Log, quotas: TtlCache[str, Quota]) -> None:
        self._settings = settings
        self._log = log
        self.router = Router(settings)
        self.max_timeout_s = settings.max_timeout_s
        self.quotas = quotas
        self.sealing = SealingKeys(settings.secret_keys_path)

    def limits(
        self, cpus: int | None, mem_mb: int | None, timeout_s: int | None, cpu_time_ms: int | None = None
    ) -> Limits:
        """Return the operator's default limits, changed to what the caller asked for. Refuse what is out of range."""
        settings = self._settings
        _require_in_range("cpus", cpus, 1, settings.max_cpus)
        _require_in_range("mem_mb", mem_mb, MIN_MEM_MB, settings.max_mem_mb)
        _require_in_range("timeout_s", timeout_s, 1, settings.max_timeout_s)
        _require_in_range("cpu_time_ms", cpu_time_ms, 1, settings.max_timeout_s * 1000)
        defaults = settings.default_limits()
        if cpu_time_ms and not timeout_s:
            # The default must not end a program that is still within its CPU time.
            ample_s = math.ceil(_WALL_PER_CPU * cpu_time_ms / 1000)
            timeout_s = min(max(defaults.timeout_s, ample_s), settings.max_timeout_s)
        return replace(
            defaults,
            cpus=cpus or defaults.cpus,
            mem_mb=mem_mb or defaults.mem_mb,
            timeout_s=timeout_s or defaults.timeout_s,
            cpu_time_ms=cpu_time_ms,
        )

    def seal(self, tenant: str, secrets: Mapping[str, str]) -> Sealed | None:
        """Return the secrets sealed for the log, or None if there are none."""
        return self.sealing.seal(tenant, secrets) if secrets else None

    async def route(self, tenant: str, needs: Needs, limits: Limits, secrets: Sealed | None = None) -> str:
        """Return the isolation that the work gets. Raise `Unroutable` for work that would wait for ever."""
        key_id = secrets.key_id if secrets else None
        needs = replace(needs, cpus=limits.cpus, mem_mb=limits.mem_mb, key_id=key_id)
        quota = await self.quotas.get(tenant)
        try:
            return self.router.resolve(needs, self._log.nodes.executors.values(), quota)
        except Unroutable:
            # A node may have joined, or been given an environment, an image or a key, a moment ago.
            await self._log.current_nodes()
            return self.router.resolve(needs, self._log.nodes.executors.values(), quota)


def _require_in_range(name: str, value: int | None, least: int, most: int) -> None:
    if value is not None and not least <= value <= most:
        raise BadRequest(f"resources.{name} must be from {least} to {most}")
