"""Where the server listens. Without authentication that is loopback, unless the operator insists."""

import ipaddress
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from vulcan.server.settings import BadSetting, Settings
from vulcan.text.addresses import DEFAULT_ADDRESS

BACKLOG = 2048
_EVERY_ADDRESS = ("0.0.0.0", "::")
_LOOPBACK = ("127.0.0.1", "::1")


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def hosts(settings: Settings, *, anywhere: bool) -> list[str]:
    """Return the addresses to bind. Unless `anywhere` is set, raise BadSetting for one that is not loopback."""
    host, _ = settings.address()
    if not host and anywhere:
        return list(_EVERY_ADDRESS)
    if host in ("", "localhost"):
        return list(_LOOPBACK)
    if not anywhere and not is_loopback(host):
        raise BadSetting(
            f"VULCAN_LISTEN_ADDR={settings.listen_addr} would let anyone who can reach it run code. "
            "Turn authentication on (`vulcan keys create`), listen on loopback, or set VULCAN_ALLOW_ANONYMOUS=true"
        )
    return [host]


@contextmanager
def bind(settings: Settings, *, anywhere: bool) -> Iterator[list[socket.socket]]:
    """Listen on one port of each of `hosts`. Only the first must succeed, since this host may lack IPv6."""
    first_host, *other_hosts = hosts(settings, anywhere=anywhere)
    with ExitStack() as stack:
        first = stack.enter_context(_first_listener(settings, first_host))
        # The settings may have asked for any free port.
        port = first.getsockname()[1]
        sockets = [first]
        for host in other_hosts:
            with suppress(OSError):
                sockets.append(stack.enter_context(_listener(host, port)))
        yield sockets


def advertised(settings: Settings, sockets: list[socket.socket]) -> str:
    """Return the URL at which a redirected client finds this process, or "" if it does not listen."""
    if not sockets:
        return ""
    if settings.advertise_url:
        return settings.advertise_url
    host, port = sockets[0].getsockname()[:2]
    if host in _EVERY_ADDRESS:
        host = socket.gethostname()
    return settings.url(host, port)


def _first_listener(settings: Settings, host: str) -> socket.socket:
    _, port = settings.address()
    try:
        return _listener(host, port)
    except OSError as error:
        # Python adds "(while attempting to bind on address ...)", which the message says already.
        cause = (error.strerror or str(error)).partition(" (while")[0]
        address = settings.listen_addr or DEFAULT_ADDRESS
        raise BadSetting(f"cannot listen on {address}: {cause}. Set another VULCAN_LISTEN_ADDR") from error


def _listener(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family, backlog=BACKLOG)
