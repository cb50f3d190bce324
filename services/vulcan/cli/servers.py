"""Connects a command to a server, and turns what goes wrong on the way into a message and an exit code."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, NoReturn

from vulcan.catalog.exit_codes import by_signal
from vulcan.cli.printing import discard_stdout, say
from vulcan.cli.temporary import temporary_server
from vulcan.text.addresses import reachable_host

if TYPE_CHECKING:
    from vulcan import Client

_PROBE_TIMEOUT_S = 6


@contextmanager
def connect(*, or_temporary: bool = False, failure_exit_code: int = 1, tenant: str | None = None) -> Iterator["Client"]:
    """Give a client of the server at VULCAN_URL, or else of the one at this machine's VULCAN_LISTEN_ADDR.

    If neither is there and `or_temporary` is set, a server is started just for the block. An error of the SDK or of a
    file ends the command with its message and `failure_exit_code`. Ctrl-C, SIGTERM and a closed stdout end it with
    the exit code of their signal, once the block has cleaned up.
    """
    from vulcan import Client, VulcanError

    signal.signal(signal.SIGTERM, _exit_by_signal)
    try:
        with _server_url(or_temporary=or_temporary) as url, Client(url, tenant=tenant) as client:
            yield client
    except KeyboardInterrupt:
        sys.exit(by_signal(signal.SIGINT))
    except BrokenPipeError:
        discard_stdout()
        sys.exit(by_signal(signal.SIGPIPE))
    except (OSError, UnicodeError, VulcanError) as error:
        say(f"Error: {error}", err=True)
        sys.exit(failure_exit_code)


def _exit_by_signal(number: int, _frame: object) -> NoReturn:
    sys.exit(by_signal(number))


def _server_url(*, or_temporary: bool) -> AbstractContextManager[str]:
    """Return a context that gives the URL of the server to use, and stops that server if it is a temporary one."""
    from vulcan import VulcanError

    named_url = os.environ.get("VULCAN_URL", "").strip()
    if named_url:
        return nullcontext(named_url)
    local_url, is_there = _find_local_server()
    if is_there:
        return nullcontext(local_url)
    if or_temporary:
        return temporary_server()
    raise VulcanError(f"no server answers at {local_url}: start one with `vulcan serve`, or set VULCAN_URL")


def _find_local_server() -> tuple[str, bool]:
    """Return the URL at which `vulcan serve` would listen with the present settings, and whether to use it."""
    from vulcan import VulcanError
    from vulcan.server.settings import BadSetting, Settings

    try:
        settings = Settings.load()
        host, port = settings.address()
    except BadSetting as error:
        raise VulcanError(str(error)) from None
    url = settings.url(reachable_host(host), port)
    if not port:
        return url, False
    # A server with TLS is not probed: a certificate that is not trusted must be reported, not taken for no server.
    return url, bool(settings.tls_cert) or _is_vulcan(url)


def _is_vulcan(url: str) -> bool:
    """Return whether Vulcan answers at a URL. No credential is sent, since another program may have the port."""
    import httpx

    from vulcan.client.connection import Address

    try:
        with httpx.Client(**Address(url).httpx_options()) as http:
            readiness = http.get("/readyz", timeout=_PROBE_TIMEOUT_S).json()
        return "backends" in readiness["checks"]
    except (httpx.HTTPError, ValueError, LookupError, TypeError):
        return False
