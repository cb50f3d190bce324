"""Checks the URLs of NATS and Postgres before their clients see them.

A password with a character such as `/` or `#` cuts a URL in the wrong place. The clients would then look for a host
that does not exist, or quote a piece of the password in their error. The checks here say what is wrong, and never
repeat any part of the URL.
"""

import re
from urllib.parse import parse_qs, urlsplit

_NATS_SCHEMES = ("nats", "tls", "ws", "wss")
_POSTGRES_SCHEMES = ("postgresql", "postgres")
# An IPv6 address is in brackets.
_HOST_AND_PORT = re.compile(r"(\[[^]]+\]|[^:@]*)(:(?P<port>[0-9]{0,5}))?")
# A path like this is the end of a password, followed by the real host.
_HOST_IN_PATH = re.compile(r"@.*[:/]")
_MAX_PORT = 65535


def nats_problem(urls: str) -> str:
    """Return what is wrong with a list of NATS servers, which commas separate, or "" if nothing is."""
    if all(_is_nats_url(url.strip()) for url in urls.split(",")):
        return ""
    return (
        "expected nats://HOST:PORT, or several with commas. If the password has one of / ? # , [ ] then leave it out "
        "of the URL, and set VULCAN_NATS_USER and VULCAN_NATS_PASSWORD"
    )


def postgres_problem(url: str) -> str:
    """Return what is wrong with the URL of a Postgres database, or "" if nothing is."""
    if _is_postgres_url(url):
        return ""
    return (
        "expected postgresql://USER@HOST:PORT/DATABASE. If the password has one of / ? # @ % [ ] then percent-encode "
        "it, or leave it out of the URL and set PGPASSWORD"
    )


def _is_nats_url(url: str) -> bool:
    if "://" not in url:
        url = f"nats://{url}"
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    if parts.scheme not in _NATS_SCHEMES or not parts.hostname:
        return False
    _, _, address = parts.netloc.rpartition("@")
    return _is_address(address) and "@" not in parts.path + parts.query + parts.fragment


def _is_postgres_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        parse_qs(parts.query, strict_parsing=True)
    except ValueError:
        return False
    if parts.scheme not in _POSTGRES_SCHEMES or "@" in parts.fragment or _HOST_IN_PATH.search(parts.path):
        return False
    # Unlike NATS's client, asyncpg ends the password at the first `@`.
    addresses = parts.netloc.split("@", 1)[-1]
    # Without an address, the query or the environment names the server.
    return not addresses or all(_is_address(address) for address in addresses.split(","))


def _is_address(text: str) -> bool:
    found = _HOST_AND_PORT.fullmatch(text)
    return bool(text) and found is not None and int(found["port"] or 0) <= _MAX_PORT
