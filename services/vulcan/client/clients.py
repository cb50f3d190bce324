"""The two clients."""

from collections.abc import Callable, Generator
from typing import Any, ClassVar, Self, Unpack

from vulcan.client import sandboxes
from vulcan.client.calling import Calling, decoded
from vulcan.client.connection import Address
from vulcan.client.errors import VulcanError
from vulcan.client.models import SandboxInfo
from vulcan.client.modes import Awaited, Blocking, Mode, call
from vulcan.client.sandboxes import AsyncSandbox, Sandbox, SandboxOptions
from vulcan.client.services import Services
from vulcan.client.workflows import Workflows
from vulcan.client.workloads import WorkloadCalls


class _Client(WorkloadCalls[Mode]):
    _new_mode: ClassVar[Any]

    def __init__(
        self,
        url: str | None = None,
        api_key: str | Callable[[], str] | None = None,
        *,
        tenant: str | None = None,
        ca: str | None = None,
        retry_s: float = 30,
    ) -> None:
        """What is left out comes from VULCAN_URL, VULCAN_API_KEY, VULCAN_TENANT and VULCAN_CA.

        `api_key` may be a function that makes a fresh JWT for each request. `retry_s` is how long a call goes on trying
        after its first failure.
        """
        key, token = ("", api_key) if callable(api_key) else (api_key, None)
        try:
            address = Address.of(url, key, tenant, ca)
            # Without a credential, the services' routes want the tenant named.
            is_anonymous = not (address.key or token or address.tenant or "@" in address.url)
            options = address.httpx_options({"X-Tenant-ID": "default"} if is_anonymous else {})
        except (OSError, ValueError) as error:
            raise VulcanError(str(error)) from None
        super().__init__(Calling(self._new_mode(**options), retry_s, token))
        self.url = address.url
        self.services: Services[Mode] = Services(self._calling)
        self.workflows: Workflows[Mode] = Workflows(self._calling)

    @call
    async def sandboxes(self, *, status: str | None = None, limit: int | None = None) -> list[SandboxInfo]:
        """Newest first."""
        return decoded(await self._calling.pages("/sandboxes", "sandboxes", limit, status=status), list[SandboxInfo])


class Client(_Client[Blocking]):
    """Calls a Vulcan server, and blocks. Threads may share one."""

    _new_mode = Blocking

    def sandbox(self, sandbox_id: str | None = None, **options: Unpack[SandboxOptions]) -> Sandbox:
        """Creates a sandbox, or finds the one with this id. It lasts until it is destroyed or its lease ends."""
        return Sandbox(self._calling, *self._mode.result(sandboxes.reach(self._calling, sandbox_id, options)))

    def close(self) -> None:
        self._mode.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Opening:
    def __init__(self, calling: Calling[Awaited], sandbox_id: str | None, options: SandboxOptions) -> None:
        self._calling, self._sandbox_id, self._options = calling, sandbox_id, options

    def __await__(self) -> Generator[Any, None, AsyncSandbox]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> AsyncSandbox:
        self._box = AsyncSandbox(self._calling, *await sandboxes.reach(self._calling, self._sandbox_id, self._options))
        return self._box

    async def __aexit__(self, *_: object) -> None:
        await self._box.destroy()


class AsyncClient(_Client[Awaited]):
    """Calls a Vulcan server from asyncio. It has the methods of `Client`."""

    _new_mode = Awaited

    def sandbox(self, sandbox_id: str | None = None, **options: Unpack[SandboxOptions]) -> _Opening:
        """To be awaited, or for `async with`, which destroys it afterwards."""
        return _Opening(self._calling, sandbox_id, options)

    async def close(self) -> None:
        await self._mode.http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
