"""Verifying the passwords of HTTP Basic against an htpasswd file, which is read again whenever it changes."""

import asyncio
import hmac
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from passlib.context import CryptContext

from vulcan.api.http.identity.caller import is_name
from vulcan.server.settings import BadSetting
from vulcan.server.watched_file import WatchedFile

# crypt and plain text are left out, because they cannot be told from a damaged line.
_SCHEMES = ("bcrypt", "apr_md5_crypt", "sha256_crypt", "sha512_crypt", "ldap_sha1")
_BCRYPT_PREFIX = "$2"
_BCRYPT_MAX_BYTES = 72
_PEPPER_BYTES = 32


class Passwords:
    """The users of one htpasswd file. A file that cannot be used raises BadSetting."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._hashing = CryptContext(_SCHEMES)
        self._file = WatchedFile(path, "VULCAN_HTPASSWD_FILE", self._parse)
        # Reading it now stops the server from starting with a bad file.
        self._file.read()
        self._pepper = os.urandom(_PEPPER_BYTES)
        # The file's hashes are slow on purpose, so each user's last good password is cached as a fast digest.
        self._cached_digests: dict[str, bytes] = {}
        # With one thread, guessers queue for one core and leave the others.
        self._thread = ThreadPoolExecutor(max_workers=1)

    def users(self) -> list[str]:
        return list(self._file.read())

    def is_cached(self, user: str, password: bytes) -> bool:
        """Return, quickly, whether this password was verified before and the user's hash has not changed since."""
        hashed = self._file.read().get(user, "")
        return hmac.compare_digest(self._cached_digests.get(user, b""), self._digest(hashed, password))

    async def verify(self, user: str, password: bytes) -> bool:
        """Return whether the password is the user's, by its slow hash."""
        hashes = self._file.read()
        # An unknown user is tried against someone else's hash, so that it takes as long as a known one.
        any_hash = next(iter(hashes.values()), "")
        hashed = hashes.get(user, any_hash)
        matches = await asyncio.get_running_loop().run_in_executor(self._thread, self._matches, password, hashed)
        if not matches or user not in hashes:
            return False
        self._cached_digests[user] = self._digest(hashed, password)
        return True

    def _matches(self, password: bytes, hashed: str) -> bool:
        if hashed.startswith(_BCRYPT_PREFIX):
            # htpasswd hashes only as much as bcrypt takes.
            password = password[:_BCRYPT_MAX_BYTES]
        try:
            return bool(self._hashing.verify(password, hashed))
        except ValueError:
            return False

    def _digest(self, hashed: str, password: bytes) -> bytes:
        return hmac.digest(self._pepper, hashed.encode() + b"\n" + password, "sha256")

    def _parse(self, lines: list[tuple[int, str]]) -> dict[str, str]:
        """Return the hashes by user. A user's first line counts, and any field after the hash is ignored."""
        hashes: dict[str, str] = {}
        for number, line in lines:
            user, _, other_fields = line.partition(":")
            user = user.strip()
            hashed = other_fields.partition(":")[0].strip()
            if not (is_name(user) and hashed.isascii() and self._hashing.identify(hashed)):
                raise BadSetting(
                    f"line {number} of {self._path} is not USER:HASH with a bcrypt, apr1, SHA-crypt or SHA-1 hash; "
                    "make it with `htpasswd -B`"
                )
            hashes.setdefault(user, hashed)
        return hashes
