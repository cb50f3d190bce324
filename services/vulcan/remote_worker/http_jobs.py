"""Running a remote job of the type `http`: one request, to an allowed host. The answer's body is its stdout.

Redirects are followed here and not by httpx, so that every one of them passes the guard on outbound connections.
"""

import ssl

import httpx

from vulcan.network.guard import AllowedHosts
from vulcan.remote_worker.contract import Http, Outcome, Refusal, Run, cause_of, setup_failure
from vulcan_events.workload import Result

_MAX_REDIRECTS = 10
_DEFAULT_PORTS = {"http": 80, "https": 443}
# Any other header may be a credential, and stays with the origin that it was meant for.
_CROSS_ORIGIN_HEADERS = ("accept", "accept-encoding", "content-type")
# httpx makes these anew for each request.
_DERIVED_HEADERS = ("host", "content-length")


class HttpJobs:
    """The runner of `http` jobs. It stops reading an answer once that has exceeded `limit_bytes`."""

    def __init__(self, allowed: AllowedHosts, limit_bytes: int) -> None:
        self._allowed = allowed
        self._limit_bytes = limit_bytes
        self._tls = ssl.create_default_context()

    async def run(self, run: Run, call: Http) -> Outcome:
        """Make the request, and return how it went. Raise Refusal if it is malformed or is not allowed."""
        try:
            return await self._follow_redirects(run, _first_request(call))
        except (httpx.InvalidURL, httpx.LocalProtocolError, ValueError) as error:
            raise Refusal(f"the request cannot be made: {error}") from None
        except (httpx.HTTPError, OSError) as error:
            return setup_failure(f"the request failed: {cause_of(error)}")

    async def _follow_redirects(self, run: Run, request: httpx.Request) -> Outcome:
        for _ in range(1 + _MAX_REDIRECTS):
            pinned = await self._pinned(request)
            async with httpx.AsyncHTTPTransport(verify=self._tls) as transport:
                answer = await transport.handle_async_request(pinned)
                if not answer.has_redirect_location:
                    await self._copy_body(answer, run)
                    return _outcome(answer)
            request = _redirected(request, answer)
        raise Refusal(f"more than {_MAX_REDIRECTS} redirects")

    async def _pinned(self, request: httpx.Request) -> httpx.Request:
        """Return the request, aimed at an address that the guard has allowed. `Host` and TLS still use the name."""
        url = request.url
        name = url.raw_host.decode()
        port = url.port or _DEFAULT_PORTS.get(url.scheme, 0)
        address = None
        if url.scheme in _DEFAULT_PORTS:
            address = await self._allowed.resolve(name, port)
        if address is None:
            raise Refusal(f"the host {name}:{port} is not allowed on this agent; see its --allow-host")
        return httpx.Request(
            request.method,
            url.copy_with(host=address, username=None, password=None),
            headers=request.headers,
            content=request.content,
            extensions={"sni_hostname": name},
        )

    async def _copy_body(self, answer: httpx.Response, run: Run) -> None:
        size_bytes = 0
        async for piece in answer.aiter_raw():
            run.on_output("stdout", piece)
            size_bytes += len(piece)
            if size_bytes > self._limit_bytes:
                break


def _first_request(call: Http) -> httpx.Request:
    # An answer that is compressed could be a thousand times its size.
    headers = httpx.Headers({"accept-encoding": "identity"} | call.headers)
    if call.body is None or isinstance(call.body, str):
        return httpx.Request(call.method, call.url, headers=headers, content=call.body)
    return httpx.Request(call.method, call.url, headers=headers, json=call.body)


def _redirected(request: httpx.Request, answer: httpx.Response) -> httpx.Request:
    """Return the request that a redirect asks for."""
    url = request.url.join(answer.headers["location"])
    headers = {name: value for name, value in request.headers.items() if name not in _DERIVED_HEADERS}
    if (url.scheme, url.netloc) != (request.url.scheme, request.url.netloc):
        headers = {name: value for name, value in headers.items() if name in _CROSS_ORIGIN_HEADERS}
    repeats_request = answer.status_code in (307, 308) or request.method in ("GET", "HEAD")
    if repeats_request:
        return httpx.Request(request.method, url, headers=headers, content=request.content)
    return httpx.Request("GET", url, headers=headers)


def _outcome(answer: httpx.Response) -> Outcome:
    status = answer.status_code
    if status < 400:
        result = Result(exit_code=0)
    else:
        result = Result(reason="exit", exit_code=1, error=f"the answer was HTTP {status}")
    variables = {"status": status, "contentType": answer.headers.get("content-type")}
    return Outcome(result, variables=variables, retryable=status >= 500 or status in (408, 429))
