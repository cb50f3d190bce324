"""The client's methods for services, which are programs that the server keeps running."""

import builtins
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Unpack

from vulcan.client.models import Service, ServiceEvent
from vulcan.client.modes import Mode, call, stream
from vulcan.client.programs import ProgramOptions, request_body
from vulcan.client.transport import Request, Resource, decode, path_segment


class Services(Resource[Mode]):
    """The methods of `client.services`."""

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
        """Deploy a program as a service, and return the service once its code has compiled. It may not run yet.

        Args:
            service_id: A name of your choice, which is unique within the tenant.
            code: The program's source, or the bytes of a WebAssembly module.
            runtime: What runs it, such as `python`, `node` or `bash`.
            port: The port that it listens on, which `url` and the server's `/services/{service_id}/proxy/` reach.
            replace: Whether it takes the place of the existing service with this id.
            **options: `entry`, `isolation`, `args`, `env`, `secrets`, `files`, `executables`, `environment`, `image`,
                `command`, `cpus` and `mem_mb`, as `Client.run` describes them.

        Raises:
            ApiError: The code does not compile, or the id is taken and `replace` is false.
            NotFound: `replace` is true, and there is no service to replace.
        """
        body = request_body(
            {"service_id": service_id, "code": code, "format": _format_of(runtime), "port": port, **options}
        )
        if replace:
            request = Request("PUT", _path(service_id), json=body, is_slow=True)
        else:
            request = Request("POST", "/services", json=body, is_slow=True)
        await self._transport.fetch(request)
        return await self._get(service_id)

    @call
    async def get(self, service_id: str) -> Service:
        """Return a service as it is now.

        Raises:
            NotFound: The tenant has no service with this id.
        """
        return await self._get(service_id)

    @call
    async def url(self, service_id: str, *, expires_in_s: int | None = None) -> str:
        """Return a URL at which anyone can reach the service's port, without a credential.

        Args:
            service_id: The service's id.
            expires_in_s: How long the URL works, for at most 30 days. The default is an hour.

        Raises:
            NotFound: The tenant has no service with this id, or it declares no port.
        """
        request = Request("GET", f"{_path(service_id)}/url", query={"expires_in": expires_in_s})
        answer = await self._transport.json(dict[str, str], request)
        return answer["url"]

    @call
    async def list(self, *, status: str | None = None, limit: int | None = None) -> builtins.list[Service]:
        """List the tenant's services, newest first.

        Args:
            status: List only those with this status, such as `running` or `crashed`.
            limit: The most to return, or None for all.
        """
        found = await self._transport.pages("/services", "services", limit, status=status)
        return decode(found, list[Service])

    @call
    async def delete(self, service_id: str, *, grace_s: float | None = None, force: bool = False) -> None:
        """Send a service SIGTERM and delete it. This returns without waiting for the program to end.

        Args:
            service_id: The service's id.
            grace_s: How long it has to end before it is killed. The default is 5 seconds.
            force: Whether to kill it at once.
        """
        grace_ms = None if grace_s is None else round(grace_s * 1000)
        await self._transport.fetch(Request("DELETE", _path(service_id), query={"grace_ms": grace_ms, "force": force}))

    @stream
    async def logs(self, service_id: str, *, follow: bool = True) -> AsyncGenerator[str, None]:
        """Yield the retained lines of a service's output. With `follow`, yield new ones too, until it has ended."""
        async with aclosing(self._transport.events(f"{_path(service_id)}/logs", follow=follow)) as events:
            async for event in events:
                yield event.data

    @stream
    async def events(
        self, service_id: str | None = None, *, since_id: int = 0, include_logs: bool = False
    ) -> AsyncGenerator[ServiceEvent, None]:
        """Yield the events of the tenant's services, past and future, without end.

        Args:
            service_id: Yield only the events of this service.
            since_id: Start after the event with this id. The default starts at the beginning.
            include_logs: Whether lines of output come as events too.
        """
        query = {"service_id": service_id, "since_id": since_id, "include_logs": include_logs}
        async with aclosing(self._transport.events("/events", **query)) as events:
            async for event in events:
                yield decode(event.data, ServiceEvent)

    async def _get(self, service_id: str) -> Service:
        return await self._transport.json(Service, Request("GET", _path(service_id)))


def _path(service_id: str) -> str:
    return f"/services/{path_segment(service_id)}"


def _format_of(runtime: str) -> str:
    """Return the name that the services' routes have for a runtime."""
    if runtime in ("wasm", "oci"):
        return runtime
    return f"{runtime}_source"
