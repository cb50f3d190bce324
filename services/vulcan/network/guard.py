"""Which hosts and addresses an outbound connection may reach, when untrusted input chooses where it goes.

The operator lists names, patterns, addresses and networks, each with an optional port. A name allows only its public
addresses, so that its owner cannot point it at this network. A private address must be listed, or its network.

Ask `AllowedHosts.resolve` for an address, and connect to that address and not to the name. A second look-up could give
another.
"""

import asyncio
import ipaddress
import re
import socket
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_HOST_AND_PORT = re.compile(r"(?:\[(?P<v6>[^]]+)\]|(?P<host>[^:]+))(?::(?P<port>[0-9]{1,5}))?")
_NAME_PATTERN = re.compile(r"\*|(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*")
_LOOPBACK = (ipaddress.ip_network("127.0.0.0/8"), ipaddress.ip_network("::1"))
# An address in one of these carries an IPv4 address, which a gateway would reach for it.
_TRANSLATED = (
    ipaddress.ip_network("64:ff9b::/96"),  # NAT64
    ipaddress.ip_network("2002::/16"),  # 6to4
    ipaddress.ip_network("::/96"),  # IPv4-compatible
)


class _NameRule(NamedTuple):
    """A rule that allows the public addresses of the names that match a pattern."""

    pattern: str
    # None allows every port.
    port: int | None

    def could_allow(self, host: str) -> bool:
        return fnmatchcase(host.lower().removesuffix("."), self.pattern)

    def allows(self, host: str, address: Address) -> bool:
        return self.could_allow(host) and _is_public(address)


class _NetworkRule(NamedTuple):
    """A rule that allows the addresses of a network, by whatever name they are reached."""

    network: Network
    # None allows every port.
    port: int | None

    def could_allow(self, host: str) -> bool:
        return True

    def allows(self, host: str, address: Address) -> bool:
        return address in self.network


_Rule = _NameRule | _NetworkRule


class AllowedHosts:
    """The operator's list of what may be reached. An empty list allows nothing."""

    def __init__(self, entries: Iterable[str]) -> None:
        """Parse the entries. Raise a ValueError that names any that is not valid."""
        self._rules = [rule for entry in entries for rule in _parse(entry.strip().lower())]

    async def resolve(self, host: str, port: int) -> str | None:
        """Return an allowed address of the host, IPv4 if there is one, or None. Raise OSError if the look-up fails."""
        if not self.could_allow(host, port):
            return None
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        ipv4 = [address[0] for family, *_, address in found if family == socket.AF_INET]
        others = [address[0] for family, *_, address in found if family != socket.AF_INET]
        for address in ipv4 + others:
            if self.allows(host, port, ipaddress.ip_address(address)):
                return str(address)
        return None

    def could_allow(self, host: str, port: int) -> bool:
        """Return whether a host is worth resolving. One that is not must not be, since a look-up carries data out."""
        return any(rule.could_allow(host) for rule in self._rules_for(port))

    def allows(self, host: str, port: int, address: Address) -> bool:
        """Return whether one of a host's addresses may be reached on this port."""
        if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
            address = address.ipv4_mapped
        return any(rule.allows(host, address) for rule in self._rules_for(port))

    def _rules_for(self, port: int) -> list[_Rule]:
        return [rule for rule in self._rules if rule.port in (None, port)]


def _is_public(address: Address) -> bool:
    is_translated = any(address in network for network in _TRANSLATED)
    return address.is_global and not address.is_multicast and not is_translated


def _parse(entry: str) -> list[_Rule]:
    host, port = _split_port(entry)
    with suppress(ValueError):
        return [_NetworkRule(ipaddress.ip_network(host), port)]
    if host == "localhost":
        return [_NetworkRule(network, port) for network in _LOOPBACK]
    if not _NAME_PATTERN.fullmatch(host):
        raise ValueError(f"{entry!r} is not a name, *.name, an address or a network, with an optional :port")
    return [_NameRule(host, port)]


def _split_port(entry: str) -> tuple[str, int | None]:
    parts = _HOST_AND_PORT.fullmatch(entry)
    if parts is None:
        # It may be an IPv6 address or network without brackets, which can have no port.
        return entry, None
    host = parts["v6"] or parts["host"]
    port = int(parts["port"]) if parts["port"] else None
    return host, port
