"""Which addresses an http job may reach."""

import ipaddress
import re
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_ENTRY = re.compile(r"(?:\[(?P<v6>[^]]+)\]|(?P<host>[^:]+))(?::(?P<port>[0-9]{1,5}))?")
_NAME = re.compile(r"\*|(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*")
_LOOPBACK = (ipaddress.ip_network("127.0.0.0/8"), ipaddress.ip_network("::1"))
# Each carries an IPv4 address that a gateway would reach for it.
_TRANSLATED = tuple(map(ipaddress.ip_network, ("64:ff9b::/96", "2002::/16", "::/96")))


class _Rule(NamedTuple):
    target: str | Network
    port: int | None


class AllowedHosts:
    """A name allows only its public addresses, so that its owner cannot point it at this network."""

    def __init__(self, entries: Iterable[str]) -> None:
        """Raises ValueError, naming the entry."""
        self._rules = [rule for entry in entries for rule in _parse(entry.strip().lower())]

    def could_allow(self, host: str, port: int) -> bool:
        """Before the name is resolved: even a lookup carries data out."""
        return any(
            rule.port in (None, port) and (not isinstance(rule.target, str) or _matches(host, rule.target))
            for rule in self._rules
        )

    def allows(self, host: str, port: int, address: Address) -> bool:
        address = getattr(address, "ipv4_mapped", None) or address
        public = address.is_global and not address.is_multicast and not any(address in each for each in _TRANSLATED)
        return any(
            rule.port in (None, port)
            and (public and _matches(host, rule.target) if isinstance(rule.target, str) else address in rule.target)
            for rule in self._rules
        )


def _matches(host: str, pattern: str) -> bool:
    return fnmatchcase(host.lower().removesuffix("."), pattern)


def _parse(entry: str) -> list[_Rule]:
    parts = _ENTRY.fullmatch(entry)
    host, port = (
        (parts["v6"] or parts["host"], int(parts["port"]) if parts["port"] else None) if parts else (entry, None)
    )
    with suppress(ValueError):
        return [_Rule(ipaddress.ip_network(host), port)]
    if host == "localhost":
        return [_Rule(network, port) for network in _LOOPBACK]
    if not _NAME.fullmatch(host):
        raise ValueError(f"{entry!r} is not a name, *.name, an address or a network, with an optional :port")
    return [_Rule(host, port)]
