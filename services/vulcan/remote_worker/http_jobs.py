"""An http job: one request, to an allowed host. Its answer's body is the job's stdout."""

import asyncio
import ipaddress
import socket
import ssl

import httpx

from vulcan.network.guard import AllowedHosts
from vulcan.remote_worker.contract import Http, Outcome, Refusal, Run
from vulcan_events.workload import Result

_MAX_REDIRECTS = 10
_PORTS = {"http": 80, "https": 443}


class HttpJobs:
    def __init__(self, allowed: AllowedHosts, limit_bytes: int) -> None:
        self._allowed = allowed
        self._limit_bytes = limit_bytes
        self._tls = ssl.create_default_context()

    async def run(self, run: Run, call: Http) -> Outcome:
        try:
            # An answer that is compressed could be a thousand times its size.
            headers = httpx.Headers({"accept-encoding": "identity"} | call.headers)
            body = {"content": call.body} if call.body is None or isinstance(call.body, str) else {"json": call.body}
            request = httpx.Request(call.method, call.url, headers=headers, **body)
            for _ in range(_MAX_REDIRECTS + 1):
                if isinstance(step := await self._exchange(run, request), Outcome):
                    return step
                request = step
        except (httpx.InvalidURL, httpx.LocalProtocolError, ValueError) as error:
            raise Refusal(f"the request cannot be made: {error}") from None
        except (httpx.HTTPError, OSError) as error:
            return Outcome(Result(reason="setup", error=f"the request failed: {error or type(error).__name__}"))
        raise Refusal(f"more than {_MAX_REDIRECTS} redirects")

    async def _exchange(self, run: Run, request: httpx.Request) -> Outcome | httpx.Request:
        """Connects to the address that was checked: a second lookup could give another."""
        url, name = request.url, request.url.raw_host.decode()
        pinned = url.copy_with(host=await self._address(url, name), username=None, password=None)
        sent = httpx.Request(
            request.method, pinned, headers=request.headers, content=request.content, extensions={"sni_hostname": name}
        )
        async with httpx.AsyncHTTPTransport(verify=self._tls) as transport:
            answer = await transport.handle_async_request(sent)
            if answer.has_redirect_location:
                return _redirected(request, answer)
            size = 0
            async for piece in answer.aiter_raw():
                run.on_output("stdout", piece)
                if (size := size + len(piece)) > self._limit_bytes:
                    break
        status = answer.status_code
        result = (
            Result(exit_code=0)
            if status < 400
            else Result(reason="exit", exit_code=1, error=f"the answer was HTTP {status}")
        )
        variables = {"status": status, "contentType": answer.headers.get("content-type")}
        return Outcome(result, variables=variables, retryable=status >= 500 or status in (408, 429))

    async def _address(self, url: httpx.URL, name: str) -> str:
        port = url.port or _PORTS.get(url.scheme, 0)
        if url.scheme in _PORTS and self._allowed.could_allow(name, port):
            found = await asyncio.get_running_loop().getaddrinfo(name, port, type=socket.SOCK_STREAM)
            for *_, address in sorted(found, key=lambda each: each[0] != socket.AF_INET):
                if self._allowed.allows(name, port, ipaddress.ip_address(address[0])):
                    return str(address[0])
        raise Refusal(f"the host {name}:{port} is not allowed on this agent; see its --allow-host")


def _redirected(request: httpx.Request, answer: httpx.Response) -> httpx.Request:
    url = request.url.join(answer.headers["location"])
    repeats = answer.status_code in (307, 308) or request.method in ("GET", "HEAD")
    # Any header may be a credential, and stays with the origin that it was meant for.
    same_origin = (url.scheme, url.netloc) == (request.url.scheme, request.url.netloc)
    kept = {
        name: value
        for name, value in request.headers.items()
        if same_origin or name in ("accept", "accept-encoding", "content-type")
    }
    kept = {name: value for name, value in kept.items() if name not in ("host", "content-length")}
    return httpx.Request(
        request.method if repeats else "GET", url, headers=kept, content=request.content if repeats else None
    )
