"""The form of VULCAN_LISTEN_ADDR, which the server listens at and its clients on the same machine follow."""

DEFAULT_ADDRESS = ":8080"
_MAX_PORT = 65535
_ALL_INTERFACES = ("", "0.0.0.0", "::")


def host_and_port(listen_addr: str) -> tuple[str, int]:
    """Return the host, which may be empty, and the port. Raise ValueError if the text is no address."""
    host, _, port = (listen_addr or DEFAULT_ADDRESS).rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) <= _MAX_PORT):
        raise ValueError(f"VULCAN_LISTEN_ADDR={listen_addr} is not usable: expected :PORT or HOST:PORT")
    return host.strip("[]"), int(port)


def reachable_host(host: str) -> str:
    """Return the host at which this machine reaches a server that listens on `host`."""
    return "127.0.0.1" if host in _ALL_INTERFACES else host


def url(host: str, port: int, *, has_tls: bool) -> str:
    """Return the URL of a server at a host and a port."""
    scheme = "https" if has_tls else "http"
    is_ipv6 = ":" in host
    if is_ipv6:
        host = f"[{host}]"
    return f"{scheme}://{host}:{port}"
