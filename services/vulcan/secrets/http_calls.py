"""Puts secrets into an http job's URL and headers, where `${NAME}` stands for them.

A secret is text, so it is escaped for the part of the URL that it stands in. It is taken for structure only where
its place leaves no doubt: where it is the whole address, the host, the credentials, the end of the path, or whole
parameters of the query.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from urllib.parse import quote

from msgspec.structs import replace

from vulcan_events.program import HttpCall

# This bounds the URL and the headers together, both before and after the secrets are put in.
MAX_CHARACTERS = 256 << 10
MAX_PLACEHOLDERS = 1000
_MAX_QUOTED_CHARACTERS = 80

_PLACEHOLDER = re.compile(r"\$\{(?P<name>\w+)\}")
_URL = re.compile(
    r"(?P<scheme>[^:]*://)(?:(?P<user>[^/?#]*)@)?(?P<host>[^/?#]*)"
    r"(?P<path>[^?#]*)(?:\?(?P<query>[^#]*))?(?:#(?P<fragment>.*))?",
    re.DOTALL,
)
_HOST_AND_PORT = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]+)?")
_PART_OF_HOST = re.compile(r"[\w.-]*")
_NOT_IN_HEADER = re.compile(r"[\x00-\x08\x0a-\x1f]")
_DOT_SEGMENT = re.compile(r"/(?:\.|%2[Ee]){1,2}(?=/|\Z)")
_STRAY_PERCENT = re.compile(r"%(?![0-9A-Fa-f]{2})")

# Each is the punctuation that is not escaped in one place. Where it includes "%", the secret's own escapes stand.
_IN_VALUE = ""
_IN_CREDENTIALS = ":%"
_IN_SEGMENT = "!$&'()*+,:=@"
_IN_PATH = _IN_SEGMENT + ";/%"
_IN_QUERY = _IN_PATH + "?[]"
_IN_ADDRESS = _IN_QUERY + "#"

# It is given a secret and the placeholder that names it, and returns the text to put there.
_Render = Callable[[str, re.Match[str]], str]


class UnusableCall(Exception):
    """The call cannot be made with these secrets. The message names the secret, and never shows its value."""


def escaped_forms(secret: str) -> Iterator[str]:
    """Yield all that a secret can become in a URL."""
    for safe in (_IN_VALUE, _IN_CREDENTIALS, _IN_SEGMENT, _IN_PATH, _IN_QUERY, _IN_ADDRESS):
        yield _escape(secret, safe)


def with_secrets(call: HttpCall, secrets: Mapping[str, str]) -> HttpCall:
    """Return the call as it is to be made, or raise UnusableCall. A placeholder that names no secret stays."""
    _check_size(call, secrets)
    filler = _Filler(secrets)
    headers = {name: filler.header(name, value) for name, value in call.headers.items()}
    return replace(call, url=filler.url(call.url), headers=headers)


def _check_size(call: HttpCall, secrets: Mapping[str, str]) -> None:
    """Raise UnusableCall if the call would be too large. A secret can be named many times, so this comes first."""
    too_large = UnusableCall(f"http.url and http.headers, with their secrets, exceed {MAX_CHARACTERS} characters")
    size = len(call.url)
    if size > MAX_CHARACTERS:
        raise too_large
    for name, value in call.headers.items():
        size += len(name) + len(value)
        if size > MAX_CHARACTERS:
            raise too_large
    named = _PLACEHOLDER.findall(" ".join([call.url, *call.headers.values()]))
    if len(named) > MAX_PLACEHOLDERS:
        raise UnusableCall(f"http.url and http.headers have more than {MAX_PLACEHOLDERS} placeholders")
    if size + sum(len(secrets.get(name, "")) for name in named) > MAX_CHARACTERS:
        raise too_large


def _escape(secret: str, safe: str) -> str:
    """Return the secret with all punctuation but `safe` escaped. A "%" that starts no escape is always escaped."""
    escaped = quote(secret, safe=safe)
    if "%" in safe:
        return _STRAY_PERCENT.sub("%25", escaped)
    return escaped


class _Filler:
    """The secrets of one call. Each method returns a template with the secrets in place of its placeholders."""

    def __init__(self, secrets: Mapping[str, str]) -> None:
        self._secrets = secrets

    def header(self, name: str, template: str) -> str:
        if "${" not in template:
            return template
        return self._fill(template, partial(_in_header, name))

    def url(self, template: str) -> str:
        parts = _URL.fullmatch(template)
        assert parts, "the URL was checked when the job was submitted"
        address = template[parts.end("scheme") :]
        if _PLACEHOLDER.fullmatch(address):
            return parts["scheme"] + self._fill(address, _as_whole_address)
        host, path = self._host_and_path(parts["host"], parts["path"])
        url = parts["scheme"]
        if parts["user"] is not None:
            url += self._fill(parts["user"], _in_credentials) + "@"
        url += self._fill(host, _in_host) + self._path(path)
        if parts["query"] is not None:
            url += "?" + self._fill(parts["query"], _in_query)
        if parts["fragment"] is not None:
            url += "#" + self._fill(parts["fragment"], _in_fragment)
        return url

    def _host_and_path(self, host: str, path: str) -> tuple[str, str]:
        """Move a placeholder from the end of the host to the path, if its secret brings the path's first slash.

        That is the case in "https://hooks.example${PATH}".
        """
        start = host.rfind("${")
        if start <= 0:
            return host, path
        last = _PLACEHOLDER.fullmatch(host, start)
        if last and self._secrets.get(last["name"], "").startswith("/"):
            return host[:start], host[start:] + path
        return host, path

    def _path(self, template: str) -> str:
        path = self._fill(template, _in_path)
        # Escaping a dot does not help: servers read "%2E%2E" as "..".
        if len(_DOT_SEGMENT.findall(path)) > len(_DOT_SEGMENT.findall(template)):
            raise UnusableCall('a secret would put "." or ".." into the path of http.url')
        return path

    def _fill(self, template: str, render: _Render) -> str:
        def replacement(place: re.Match[str]) -> str:
            secret = self._secrets.get(place["name"])
            if secret is None:
                return place[0]
            return render(secret, place)

        return _PLACEHOLDER.sub(replacement, template)


def _neighbours(place: re.Match[str]) -> tuple[str, str]:
    """Return the characters before and after a placeholder, or "" at an end of its part of the URL."""
    start, end = place.span()
    before = place.string[start - 1] if start else ""
    after = place.string[end : end + 1]
    return before, after


def _in_header(header: str, secret: str, place: re.Match[str]) -> str:
    if _NOT_IN_HEADER.search(secret):
        raise UnusableCall(
            f"the secret {place['name']} holds a line break or a control character, "
            f"so it cannot stand in the header {header[:_MAX_QUOTED_CHARACTERS]}"
        )
    return secret


def _as_whole_address(secret: str, _: re.Match[str]) -> str:
    return _escape(secret, _IN_ADDRESS)


def _in_credentials(secret: str, place: re.Match[str]) -> str:
    is_whole_credentials = _neighbours(place) == ("", "")
    return _escape(secret, _IN_CREDENTIALS if is_whole_credentials else _IN_VALUE)


def _in_host(secret: str, place: re.Match[str]) -> str:
    """Return the secret as it is. A host has no escapes, so a secret that does not fit there is refused."""
    if _PART_OF_HOST.fullmatch(secret):
        return secret
    before, after = _neighbours(place)
    is_whole_host = not before and after in ("", ":")
    if is_whole_host and _HOST_AND_PORT.fullmatch(secret):
        return secret
    raise UnusableCall(f"the secret {place['name']} stands in the host of http.url, and is not a host or a part of one")


def _in_path(secret: str, place: re.Match[str]) -> str:
    before, after = _neighbours(place)
    starts_path = not before
    is_last_segment = before == "/" and not after
    return _escape(secret, _IN_PATH if starts_path or is_last_segment else _IN_SEGMENT)


def _in_query(secret: str, place: re.Match[str]) -> str:
    before, after = _neighbours(place)
    is_whole_parameters = before in ("", "&") and after in ("", "&")
    return _escape(secret, _IN_QUERY if is_whole_parameters else _IN_VALUE)


def _in_fragment(secret: str, _: re.Match[str]) -> str:
    return _escape(secret, _IN_VALUE)
