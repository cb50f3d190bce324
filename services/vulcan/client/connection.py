"""Says where the server is, and who is calling it."""

import os
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

import httpx

from vulcan.text import addresses

CONNECT_TIMEOUT_S = 5
_TIMEOUT_S = 60
_MAX_IDLE_CONNECTIONS = 64


@dataclass(frozen=True)
class Address:
    """A server's URL, with the API key and the tenant to call it with."""

    url: str
    key: str = field(default="", repr=False)
    tenant: str = ""
    # This names a file with the certificate authority to trust, in place of the system's.
    ca: str = ""

    @classmethod
    def of(
        cls, url: str | None = None, key: str | None = None, tenant: str | None = None, ca: str | None = None
    ) -> "Address":
        """Return a checked address. Each argument that is None comes from the environment.

        Raises ValueError if the URL, the key or the tenant cannot be used.
        """
        url = _checked_url(_given_or_variable(url, "VULCAN_URL") or _local_url())
        key = _given_or_variable(key, "VULCAN_API_KEY")
        tenant = _given_or_variable(tenant, "VULCAN_TENANT")
        if not (_fits_in_header(key) and _fits_in_header(tenant)):
            raise ValueError("the API key or the tenant has a character that none can have")
        return cls(url, key, tenant, _given_or_variable(ca, "VULCAN_CA"))

    @property
    def headers(self) -> dict[str, str]:
        """The headers that say who is calling."""
        headers = {}
        if self.key:
            headers["Authorization"] = f"Bearer {self.key}"
        if self.tenant:
            headers["X-Tenant-ID"] = self.tenant
        return headers

    @property
    def is_local(self) -> bool:
        """Whether the server is on this machine's loopback, which a proxy from the environment cannot reach."""
        return urlsplit(self.url).hostname in ("localhost", "127.0.0.1", "::1")

    def tls(self) -> ssl.SSLContext:
        """Return the TLS context for connections to the server."""
        if self.url.startswith("https"):
            return ssl.create_default_context(cafile=self.ca or None)
        # Loading the system's authorities is slow, so plain HTTP goes without them. A redirect to HTTPS then fails.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    def httpx_options(self, headers: Mapping[str, str] | None = None) -> dict[str, Any]:
        """Return the arguments for an httpx client of the server, which also sends `headers` with each request."""
        return {
            "base_url": self.url,
            "headers": {**self.headers, **(headers or {})},
            "timeout": httpx.Timeout(_TIMEOUT_S, connect=CONNECT_TIMEOUT_S),
            # Each wait and each stream occupies a connection, and must not delay the calls that would end it.
            "limits": httpx.Limits(max_connections=None, max_keepalive_connections=_MAX_IDLE_CONNECTIONS),
            "trust_env": not self.is_local,
            "verify": self.tls(),
        }


def _given_or_variable(given: str | None, variable: str) -> str:
    if given is None:
        return os.environ.get(variable, "").strip()
    return given


def _local_url() -> str:
    """Return the URL at which `vulcan serve` would listen with the present variables."""
    listen_addr = os.environ.get("VULCAN_LISTEN_ADDR", "").strip()
    has_tls = bool(os.environ.get("VULCAN_TLS_CERT", "").strip())
    host, port = addresses.host_and_port(listen_addr)
    if not port:
        raise ValueError(f"VULCAN_LISTEN_ADDR={listen_addr} does not say which port the server has: set VULCAN_URL")
    return addresses.url(addresses.reachable_host(host) if listen_addr else "localhost", port, has_tls=has_tls)


def _checked_url(url: str) -> str:
    """Return the URL with a scheme, and without a final slash."""
    if "://" not in url:
        url = f"http://{url}"
    url = url.rstrip("/")
    try:
        if httpx.URL(url).scheme not in ("http", "https") or not urlsplit(url).hostname:
            raise ValueError("expected http://HOST:PORT or https://HOST")
    except (httpx.InvalidURL, ValueError) as error:
        raise ValueError(f"{url} is not a usable URL: {error}") from None
    return url


def _fits_in_header(text: str) -> bool:
    return text.isascii() and text.isprintable()
