"""Puts secrets into an http job's URL and headers, where `${NAME}` stands for them.

A secret is text, so it is escaped for the part of the URL that it stands in. It is taken for structure only where
its place leaves no doubt: where it is the whole address, the host, the credentials, the end of the path, or whole
parameters of the query.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from urllib.parse import quote

from msgspec.structs import replace

from vulcan_events.program import HttpCall

# Of the URL and the headers together, both before and after the secrets are put in.
MAX_CHARACTERS = 256 << 10
MAX_PLACEHOLDERS = 1000

_PLACEHOLDER = re.compile(r"\$\{(\w+)\}")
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

# The punctuation that a secret keeps in each place. Where "%" is kept, the secret's own escapes stand.
_IN_VALUE = ""
_IN_CREDENTIALS = ":%"
_IN_SEGMENT = "!$&'()*+,:=@"
_IN_PATH = _IN_SEGMENT + ";/%"
_IN_QUERY = _IN_PATH + "?[]"
_IN_ADDRESS = _IN_QUERY + "#"


class UnusableCall(Exception):
    """The call cannot be made with these secrets. The message names the secret, and never shows its value."""


def escaped_forms(secret: str) -> Iterator[str]:
    """Yield all that a secret can become in a URL."""
    for kept in (_IN_VALUE, _IN_CREDENTIALS, _IN_SEGMENT, _IN_PATH, _IN_QUERY, _IN_ADDRESS):
        yield _escape(secret, kept)


def with_secrets(call: HttpCall, secrets: Mapping[str, str]) -> HttpCall:
    """Return the call as it is to be made, or raise UnusableCall. A placeholder that names no secret stays."""
    _check_size(call, secrets)
    filler = _Filler(secrets)
    headers = {name: filler.header(name, value) for name, value in call.headers.items()}
    return replace(call, url=filler.url(call.url), headers=headers)


def _check_size(call: HttpCall, secrets: Mapping[str, str]) -> None:
    """A secret can be named many times, so the size is added up before anything is put in."""
    too_large = UnusableCall(f"http.url and http.headers, with their secrets, exceed {MAX_CHARACTERS} characters")
    texts, size = [], 0
    for name, text in itertools.chain([("", call.url)], call.headers.items()):
        texts.append(text)
        size += len(name) + len(text)
        if size > MAX_CHARACTERS:
            raise too_large
    named = _PLACEHOLDER.findall(" ".join(texts))
    if len(named) > MAX_PLACEHOLDERS:
        raise UnusableCall(f"http.url and http.headers have more than {MAX_PLACEHOLDERS} placeholders")
    if size + sum(len(secrets.get(name, "")) for name in named) > MAX_CHARACTERS:
        raise too_large


def _escape(secret: str, kept: str) -> str:
    return _STRAY_PERCENT.sub("%25", quote(secret, safe=kept)) if "%" in kept else quote(secret, safe=kept)


class _Filler:
    def __init__(self, secrets: Mapping[str, str]) -> None:
        self._secrets = secrets

    def header(self, name: str, template: str) -> str:
        def one_line(secret: str, place: re.Match[str]) -> str:
            if _NOT_IN_HEADER.search(secret):
                raise UnusableCall(
                    f"the secret {place[1]} holds a line break or a control character, "
                    f"so it cannot stand in the header {name[:80]}"
                )
            return secret

        return self._fill(template, one_line) if "${" in template else template

    def url(self, template: str) -> str:
        parts = _URL.fullmatch(template)
        assert parts, "the URL was checked when the job was submitted"
        address = template[parts.end("scheme") :]
        if _PLACEHOLDER.fullmatch(address):
            return parts["scheme"] + self._fill(address, lambda secret, _: _escape(secret, _IN_ADDRESS))
        host, path = parts["host"], parts["path"]
        # As in "https://hooks.example${PATH}", where the secret brings the path's first slash.
        last = _PLACEHOLDER.match(host, max(0, host.rfind("${")))
        if last and last.start() and last.end() == len(host) and self._secrets.get(last[1], "").startswith("/"):
            host, path = host[: last.start()], last[0] + path
        url = parts["scheme"]
        if parts["user"] is not None:
            url += self._fill(parts["user"], _in_credentials) + "@"
        url += self._fill(host, _in_host) + self._path(path)
        if parts["query"] is not None:
            url += "?" + self._fill(parts["query"], _in_query)
        if parts["fragment"] is not None:
            url += "#" + self._fill(parts["fragment"], lambda secret, _: _escape(secret, _IN_VALUE))
        return url

    def _path(self, template: str) -> str:
        path = self._fill(template, _in_path)
        # Escaping a dot does not help: servers read "%2E%2E" as "..".
        if len(_DOT_SEGMENT.findall(path)) > len(_DOT_SEGMENT.findall(template)):
            raise UnusableCall('a secret would put "." or ".." into the path of http.url')
        return path

    def _fill(self, template: str, written: Callable[[str, re.Match[str]], str]) -> str:
        def fill(place: re.Match[str]) -> str:
            return written(self._secrets[place[1]], place) if place[1] in self._secrets else place[0]

        return _PLACEHOLDER.sub(fill, template)


def _neighbours(place: re.Match[str]) -> tuple[str, str]:
    """Return the characters before and after a placeholder, or "" at an end of its part of the URL."""
    part, (start, end) = place.string, place.span()
    return part[max(0, start - 1) : start], part[end : end + 1]


def _in_credentials(secret: str, place: re.Match[str]) -> str:
    return _escape(secret, _IN_CREDENTIALS if _neighbours(place) == ("", "") else _IN_VALUE)


def _in_host(secret: str, place: re.Match[str]) -> str:
    """A host has no escapes, so a secret that does not fit is refused."""
    before, after = _neighbours(place)
    if _PART_OF_HOST.fullmatch(secret) or (not before and after in ("", ":") and _HOST_AND_PORT.fullmatch(secret)):
        return secret
    raise UnusableCall(f"the secret {place[1]} stands in the host of http.url, and is not a host or a part of one")


def _in_path(secret: str, place: re.Match[str]) -> str:
    before, after = _neighbours(place)
    is_structure = not before or (before == "/" and not after)
    return _escape(secret, _IN_PATH if is_structure else _IN_SEGMENT)


def _in_query(secret: str, place: re.Match[str]) -> str:
    is_structure = all(neighbour in ("", "&") for neighbour in _neighbours(place))
    return _escape(secret, _IN_QUERY if is_structure else _IN_VALUE)
