"""Where the server is, and who is calling."""

import os
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

import httpx

DEFAULT_URL = "http://localhost:8080"


@dataclass(frozen=True)
class Address:
    url: str
    key: str = field(default="", repr=False)
    tenant: str = ""
    # A file with the authority to trust, in place of the system's.
    ca: str = ""

    @classmethod
    def of(
        cls, url: str | None = None, key: str | None = None, tenant: str | None = None, ca: str | None = None
    ) -> "Address":
        """What is None comes from the environment. Raises ValueError where the URL is not usable."""
        given = {"URL": url, "API_KEY": key, "TENANT": tenant, "CA": ca}
        url, key, tenant, ca = (
            os.environ.get(f"VULCAN_{name}", "").strip() if value is None else value for name, value in given.items()
        )
        url = (url if "://" in url else f"http://{url}" if url else DEFAULT_URL).rstrip("/")
        try:
            if httpx.URL(url).scheme not in ("http", "https") or not urlsplit(url).hostname:
                raise ValueError("expected http://HOST:PORT or https://HOST")
        except (httpx.InvalidURL, ValueError) as error:
            raise ValueError(f"{url} is not a usable URL: {error}") from None
        if not all(each.isascii() and each.isprintable() for each in (key, tenant)):
            raise ValueError("the API key or the tenant has a character that none can have")
        return cls(url, key, tenant, ca)

    @property
    def headers(self) -> dict[str, str]:
        return ({"Authorization": f"Bearer {self.key}"} if self.key else {}) | (
            {"X-Tenant-ID": self.tenant} if self.tenant else {}
        )

    @property
    def is_local(self) -> bool:
        """A proxy from the environment cannot reach this machine's loopback."""
        return urlsplit(self.url).hostname in ("localhost", "127.0.0.1", "::1")

    def tls(self) -> ssl.SSLContext:
        """Loading the system's authorities is slow, so plain HTTP goes without: a redirect to HTTPS then fails."""
        return (
            ssl.create_default_context(cafile=self.ca or None)
            if self.url.startswith("https")
            else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        )

    def httpx_options(self, headers: Mapping[str, str] | None = None) -> dict[str, Any]:
        timeout = httpx.Timeout(60, connect=5)
        return {
            "base_url": self.url,
            "headers": {**self.headers, **(headers or {})},
            "timeout": timeout,
            # Each wait and each stream holds a connection, and must not hold up the calls that would end it.
            "limits": httpx.Limits(max_connections=None, max_keepalive_connections=64),
            "trust_env": not self.is_local,
            "verify": self.tls(),
        }
