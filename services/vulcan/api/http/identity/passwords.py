"""HTTP Basic, against an htpasswd file."""

import asyncio
import hmac
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from passlib.context import CryptContext

from vulcan.api.http.identity.caller import is_name
from vulcan.server.settings import BadSetting
from vulcan.server.watched_file import WatchedFile

# Not crypt or plain text, which cannot be told from a damaged line.
_SCHEMES = ("bcrypt", "apr_md5_crypt", "sha256_crypt", "sha512_crypt", "ldap_sha1")
_BCRYPT_BYTES = 72


class Passwords:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._hashing = CryptContext(_SCHEMES)
        self._file = WatchedFile(path, "VULCAN_HTPASSWD_FILE", self._parse)
        self._file.read()
        self._pepper = os.urandom(32)
        # A hash is slow on purpose, so each user's last good password is remembered by a fast one.
        self._good: dict[str, bytes] = {}
        # Guessers then queue for one core, and leave the others.
        self._thread = ThreadPoolExecutor(1)

    def users(self) -> list[str]:
        return list(self._file.read())

    def remembers(self, user: str, password: bytes) -> bool:
        return hmac.compare_digest(self._good.get(user, b""), self._digest(self._file.read().get(user, ""), password))

    async def verify(self, user: str, password: bytes) -> bool:
        hashes = self._file.read()
        # An unknown user takes as long as a known one.
        hashed = hashes.get(user) or next(iter(hashes.values()), "")
        matches = await asyncio.get_running_loop().run_in_executor(self._thread, self._matches, password, hashed)
        if matches and user in hashes:
            self._good[user] = self._digest(hashed, password)
        return matches and user in hashes

    def _matches(self, password: bytes, hashed: str) -> bool:
        try:
            # htpasswd hashes only as much as bcrypt takes.
            return bool(self._hashing.verify(password[: _BCRYPT_BYTES if hashed[:2] == "$2" else None], hashed))
        except ValueError:
            return False

    def _digest(self, hashed: str, password: bytes) -> bytes:
        return hmac.digest(self._pepper, hashed.encode() + b"\n" + password, "sha256")

    def _parse(self, lines: list[tuple[int, str]]) -> dict[str, str]:
        hashes: dict[str, str] = {}
        for number, line in lines:
            user, hashed, *_ = (*map(str.strip, line.split(":")), "")
            if not (is_name(user) and hashed.isascii() and self._hashing.identify(hashed)):
                raise BadSetting(
                    f"line {number} of {self._path} is not USER:HASH with a bcrypt, apr1, SHA-crypt or SHA-1 hash; "
                    "make it with `htpasswd -B`"
                )
            hashes.setdefault(user, hashed)
        return hashes
