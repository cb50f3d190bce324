"""Code that is kept running."""

import builtins
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Unpack

from vulcan.client.calling import Calls, Request, decoded, segment
from vulcan.client.models import Service, ServiceEvent
from vulcan.client.modes import Mode, call, stream
from vulcan.client.programs import ProgramOptions, to_request


def _path(service_id: str) -> str:
    return f"/services/{segment(service_id)}"


class Services(Calls[Mode]):
    @call
    async def deploy(
        self,
        service_id: str,
        code: str | bytes = "",
        runtime: str = "python",
        *,
        port: int | None = None,
        replace: bool = False,
        **options: Unpack[ProgramOptions],
    ) -> Service:
        """Returns once the code has compiled. With `replace`, it takes the place of the service that has this id."""
        format_ = runtime if runtime in ("wasm", "oci") else f"{runtime}_source"
        body = to_request({"service_id": service_id, "code": code, "format": format_, "port": port, **options})
        method, path = ("PUT", _path(service_id)) if replace else ("POST", "/services")
        await self._calling.fetch(Request(method, path, body, is_slow=True))
        return await self._calling.json(Service, Request("GET", _path(service_id)))

    @call
    async def get(self, service_id: str) -> Service:
        return await self._calling.json(Service, Request("GET", _path(service_id)))

    @call
    async def list(self, *, status: str | None = None, limit: int | None = None) -> builtins.list[Service]:
        """Newest first."""
        return decoded(await self._calling.pages("/services", "services", limit, status=status), list[Service])

    @call
    async def delete(self, service_id: str, *, grace_s: float | None = None, force: bool = False) -> None:
        """Sends SIGTERM and returns. It is killed after the grace, or with `force` at once."""
        query = {"grace_ms": None if grace_s is None else round(grace_s * 1000), "force": force}
        await self._calling.fetch(Request("DELETE", _path(service_id), query=query))

    @stream
    async def logs(self, service_id: str, *, follow: bool = True) -> AsyncGenerator[str, None]:
        """The lines that are kept, and with `follow` those that come until it has ended."""
        async with aclosing(self._calling.events(f"{_path(service_id)}/logs", follow=follow)) as events:
            async for event in events:
                yield event.data

    @stream
    async def events(
        self, service_id: str | None = None, *, since_id: int = 0, include_logs: bool = False
    ) -> AsyncGenerator[ServiceEvent, None]:
        """From the beginning, without end."""
        query = {"service_id": service_id, "since_id": since_id, "include_logs": include_logs}
        async with aclosing(self._calling.events("/events", **query)) as events:
            async for event in events:
                yield decoded(event.data, ServiceEvent)
