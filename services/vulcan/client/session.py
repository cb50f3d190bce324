"""The calls that running one program takes."""

import base64
import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Self
from urllib.parse import quote, urlsplit

import httpx

from vulcan.client import sse

_TIMEOUT = httpx.Timeout(60, connect=5)
_RECONNECTS = 20
_RECONNECT_DELAY_S = 0.5


class ClientError(Exception):
    """The server refused, or could not be reached."""


class Session:
    def __init__(self, url: str, tenant: str = "") -> None:
        self._url = url if "://" in url else f"http://{url}"
        try:
            # A proxy from the environment cannot reach this machine's loopback.
            local = urlsplit(self._url).hostname in ("localhost", "127.0.0.1", "::1")
            headers = {"X-Tenant-ID": tenant} if tenant else {}
            if key := os.environ.get("VULCAN_API_KEY", "").strip():
                headers["Authorization"] = f"Bearer {key}"
            self._http = httpx.Client(base_url=self._url, headers=headers, timeout=_TIMEOUT, trust_env=not local)
        except (httpx.InvalidURL, ValueError) as error:
            raise ClientError(f"{url} is not a usable URL: {error}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def is_vulcan(self) -> bool:
        with suppress(httpx.HTTPError, ValueError, LookupError, TypeError):
            return "backends" in self._http.get("/readyz", timeout=6).json()["checks"]
        return False

    def submit(self, request: Mapping[str, object]) -> dict[str, Any]:
        return self._call("POST", "/v1/workloads/async", content=json.dumps(request))

    def get(self, workload_id: str) -> dict[str, Any]:
        return self._call("GET", f"/v1/workloads/{quote(workload_id, safe='')}")

    def rerun(self, workload_id: str) -> dict[str, Any]:
        """Returns the new workload once it has finished."""
        workload = self._call("POST", f"/v1/workloads/{workload_id}/rerun")
        while not workload["finished_at"]:
            workload = self._call("GET", f"/v1/workloads/{workload['id']}?wait=30")
        return workload

    def artifacts(self, workload_id: str) -> list[dict[str, Any]]:
        return list(self._call("GET", f"/v1/workloads/{workload_id}/artifacts")["artifacts"])

    def kill(self, workload_id: str) -> dict[str, Any]:
        return self._call("DELETE", f"/v1/workloads/{quote(workload_id, safe='')}")

    def output(self, workload_id: str) -> Iterator[tuple[str, bytes]]:
        """Each stream's name and bytes as they come, until the workload ends. Resumes after a break."""
        first, breaks = 0, 0
        while breaks < _RECONNECTS:
            path = f"/v1/workloads/{workload_id}/output?from={first}"
            with suppress(httpx.TransportError), self._http.stream("GET", path) as response:
                if response.status_code not in (200, 503):
                    response.read()
                    _checked(response)
                for event in sse.parse(response.iter_bytes()):
                    if event.name == "done":
                        return
                    first, breaks = int(event.id) + 1, 0
                    for part in json.loads(event.data)["parts"]:
                        data = part["data"]
                        yield (
                            part["stream"],
                            data.encode() if isinstance(data, str) else base64.b64decode(data["base64"]),
                        )
            breaks += 1
            time.sleep(_RECONNECT_DELAY_S)
        raise ClientError(f"lost the server at {self._url}; the workload {workload_id} may still run")

    def _call(self, method: str, path: str, content: str | None = None) -> dict[str, Any]:
        try:
            return _checked(self._http.request(method, path, content=content))
        except httpx.HTTPError as error:
            raise ClientError(f"cannot reach Vulcan at {self._url}: {error}") from error


def _checked(response: httpx.Response) -> dict[str, Any]:
    try:
        body = dict(response.json())
    except (ValueError, TypeError):
        raise ClientError(f"{response.url} did not answer as Vulcan does (HTTP {response.status_code})") from None
    if not response.is_success:
        raise ClientError(str(body.get("error") or f"HTTP {response.status_code}"))
    return body
