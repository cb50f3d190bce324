"""Where the server listens. Without authentication that is loopback, unless the operator insists."""

import ipaddress
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from vulcan.server.settings import DEFAULT_ADDRESS, BadSetting, Settings

BACKLOG = 2048


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def hosts(settings: Settings, *, anywhere: bool) -> list[str]:
    """The addresses to bind. Only the first must succeed: a machine may lack IPv6."""
    host, _ = settings.address()
    if not host and anywhere:
        return ["0.0.0.0", "::"]
    if host in ("", "localhost"):
        return ["127.0.0.1", "::1"]
    if not (is_loopback(host) or anywhere):
        raise BadSetting(
            f"VULCAN_LISTEN_ADDR={settings.listen_addr} would let anyone who can reach it run code. "
            "Turn authentication on (`vulcan keys create`), listen on loopback, or set VULCAN_ALLOW_ANONYMOUS=true"
        )
    return [host]


@contextmanager
def bind(settings: Settings, *, anywhere: bool) -> Iterator[list[socket.socket]]:
    first, *others = hosts(settings, anywhere=anywhere)
    with ExitStack() as closing:
        try:
            sockets = [closing.enter_context(_listener(first, settings.address()[1]))]
        except OSError as error:
            cause = (error.strerror or str(error)).partition(" (while")[0]
            raise BadSetting(
                f"cannot listen on {settings.listen_addr or DEFAULT_ADDRESS}: {cause}. Set another VULCAN_LISTEN_ADDR"
            ) from error
        for host in others:
            with suppress(OSError):
                sockets.append(closing.enter_context(_listener(host, sockets[0].getsockname()[1])))
        yield sockets


def advertised(settings: Settings, sockets: list[socket.socket]) -> str:
    """Where a client that is redirected to this process finds it, or ""."""
    if not sockets:
        return ""
    host, port = sockets[0].getsockname()[:2]
    return settings.advertise_url or settings.url(socket.gethostname() if host in ("0.0.0.0", "::") else host, port)


def _listener(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family, backlog=BACKLOG)
