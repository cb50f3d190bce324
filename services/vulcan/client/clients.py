"""The blocking client and the asyncio client."""

from collections.abc import Callable, Generator
from typing import Any, ClassVar, Self, Unpack

from vulcan.client.connection import Address
from vulcan.client.errors import VulcanError
from vulcan.client.models import SandboxInfo
from vulcan.client.modes import Awaited, Blocking, Mode, call
from vulcan.client.sandboxes import AsyncSandbox, Sandbox, SandboxOptions, find_or_create
from vulcan.client.services import Services
from vulcan.client.transport import Transport, decode
from vulcan.client.workflows import Workflows
from vulcan.client.workloads import Workloads


class _Client(Workloads[Mode]):
    """The part that `Client` and `AsyncClient` share."""

    _mode_class: ClassVar[Any]

    def __init__(
        self,
        url: str | None = None,
        api_key: str | Callable[[], str] | None = None,
        *,
        tenant: str | None = None,
        ca: str | None = None,
        retry_s: float = 30,
    ) -> None:
        """Make a client. It connects when the first method is called.

        Args:
            url: The server. The default is VULCAN_URL, or else the one at VULCAN_LISTEN_ADDR, or else
                http://localhost:8080.
            api_key: An API key, or a function that makes a fresh JWT for each request. The default is VULCAN_API_KEY.
            tenant: The tenant to act for, where no credential decides that. The default is VULCAN_TENANT.
            ca: A file with the certificate authority to trust, in place of the system's. The default is VULCAN_CA.
            retry_s: How long a call goes on trying after its first failure.

        Raises:
            VulcanError: The URL, the key, the tenant or the authority's file cannot be used.
        """
        make_token = api_key if callable(api_key) else None
        key = "" if callable(api_key) else api_key
        try:
            address = Address.of(url, key, tenant, ca)
            has_credential = bool(address.key or make_token or "@" in address.url)
            headers = {}
            if not has_credential and not address.tenant:
                # Without a credential, the services' routes want the tenant named.
                headers["X-Tenant-ID"] = "default"
            httpx_options = address.httpx_options(headers)
        except (OSError, ValueError) as error:
            raise VulcanError(str(error)) from None
        super().__init__(Transport(self._mode_class(**httpx_options), retry_s, make_token))
        self.url = address.url
        self.services: Services[Mode] = Services(self._transport)
        self.workflows: Workflows[Mode] = Workflows(self._transport)

    @call
    async def sandboxes(self, *, status: str | None = None, limit: int | None = None) -> list[SandboxInfo]:
        """List the tenant's sandboxes, newest first.

        Args:
            status: List those that are `running`, `lost`, `expired` or `destroyed`. By default the list has those that
                run, and those that were lost before their lease would have ended.
            limit: The most to return, or None for all.
        """
        found = await self._transport.pages("/sandboxes", "sandboxes", limit, status=status)
        return decode(found, list[SandboxInfo])


class Client(_Client[Blocking]):
    """A client of a Vulcan server, whose methods block. Threads may share one.

        with Client() as client:
            print(client.run("print(6*7)").stdout)

    Any method that calls the server may raise `ApiError` if the server refuses, and `Unreachable` if it does not
    answer. A program that fails raises nothing.

    Attributes:
        url: The server's URL.
        services: The methods for programs that are kept running.
        workflows: The methods for graphs of jobs.
    """

    _mode_class = Blocking

    def sandbox(self, sandbox_id: str | None = None, **options: Unpack[SandboxOptions]) -> Sandbox:
        """Create a sandbox, or find the one with `sandbox_id`.

        A sandbox lasts until it is destroyed or its lease ends. Leaving a `with` block on it destroys it, even if it
        was only found. The options apply to a new one.

        Args:
            sandbox_id: The id of an existing sandbox.
            isolation: The isolation to use, such as `jail`. The default is the strongest on offer.
            image: The name of an environment, or an OCI image.
            cpus: The CPU limit, from which its memory follows.
            ttl_s: The length of its lease. The default is half an hour.
            hardware_sku: The kind of hardware that its worker must have.

        Raises:
            NotFound: No sandbox has that id, or it has ended.
        """
        info, url = self._mode.result(find_or_create(self._transport, sandbox_id, options))
        return Sandbox(self._transport, info, url)

    def close(self) -> None:
        """Close the client's connections. What it has started on the server goes on."""
        self._mode.http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _PendingSandbox:
    """A sandbox that is created or found when this is awaited, or entered with `async with`."""

    def __init__(self, transport: Transport[Awaited], sandbox_id: str | None, options: SandboxOptions) -> None:
        self._transport = transport
        self._sandbox_id = sandbox_id
        self._options = options

    def __await__(self) -> Generator[Any, None, AsyncSandbox]:
        return self._open().__await__()

    async def __aenter__(self) -> AsyncSandbox:
        self._sandbox = await self._open()
        return self._sandbox

    async def __aexit__(self, *_: object) -> None:
        await self._sandbox.destroy()

    async def _open(self) -> AsyncSandbox:
        info, url = await find_or_create(self._transport, self._sandbox_id, self._options)
        return AsyncSandbox(self._transport, info, url)


class AsyncClient(_Client[Awaited]):
    """A client of a Vulcan server for asyncio. It has the methods of `Client`, for `await` and `async for`."""

    _mode_class = Awaited

    def sandbox(self, sandbox_id: str | None = None, **options: Unpack[SandboxOptions]) -> _PendingSandbox:
        """Create a sandbox, or find the one with `sandbox_id`. `Client.sandbox` describes the options.

        Await the result to get an `AsyncSandbox`, or use it in `async with`, which destroys the sandbox afterwards.
        """
        return _PendingSandbox(self._transport, sandbox_id, options)

    async def close(self) -> None:
        """Close the client's connections. What it has started on the server goes on."""
        await self._mode.http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
