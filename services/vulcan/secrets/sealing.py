"""Seals secrets with AES-GCM, under keys in a file that is no part of the log.

The file has a key on each line, in base64. The first one seals, and any of them opens what it has sealed. So a rotation
puts a new key first. The tenant's name is authenticated with the secrets, so that no other tenant can use them.

The same file also signs what every node must be able to verify, with keys that are derived for that purpose.
"""

import base64
import fcntl
import hashlib
import hmac
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from vulcan.server.private_files import write_durably
from vulcan.server.settings import BadSetting
from vulcan.server.watched_file import WatchedFile
from vulcan_events.program import Sealed

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

_KEY_BYTES = 32
_NONCE_BYTES = 12
_KEY_ID_CHARACTERS = 12
_SIGNATURE_BYTES = 16
# Secrets are padded to a multiple of this size, so that the log does not tell how long they are.
_PADDING_BYTES = 128

# These are the keys by their ids, in the order of the file.
Keys = dict[str, bytes]


class CannotUnseal(Exception):
    """The secrets cannot be opened on this node. The message says why."""


class SealingKeys:
    """The keys in one file. A change of the file takes effect at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = WatchedFile(path, "the file of secret keys", self._parse)

    def ids(self) -> tuple[str, ...]:
        """Return the ids of the keys. The one that seals comes first."""
        return tuple(self._keys())

    def seal(self, tenant: str, secrets: Mapping[str, str]) -> Sealed:
        """Encrypt a tenant's secrets. If there is no key yet, make one."""
        key_id, key = self._first_key()
        nonce = os.urandom(_NONCE_BYTES)
        encrypted = _cipher(key).encrypt(nonce, _padded(msgspec.json.encode(secrets)), tenant.encode())
        return Sealed(key_id, tuple(sorted(secrets)), nonce + encrypted)

    def open(self, tenant: str, sealed: Sealed) -> dict[str, str]:
        """Return the secrets by name, or raise CannotUnseal."""
        from cryptography.exceptions import InvalidTag

        key = self._keys().get(sealed.key_id)
        if key is None:
            raise CannotUnseal(f"its secrets are sealed with the key {sealed.key_id}, which this node does not have")
        nonce = sealed.data[:_NONCE_BYTES]
        encrypted = sealed.data[_NONCE_BYTES:]
        try:
            plain = _cipher(key).decrypt(nonce, encrypted, tenant.encode())
            return msgspec.json.decode(plain, type=dict[str, str])
        except (InvalidTag, ValueError):
            raise CannotUnseal("its secrets are damaged, or were sealed for another tenant") from None

    def holds(self, tenant: str, sealed: Sealed | None, secrets: Mapping[str, str]) -> bool:
        """Return whether `sealed` contains exactly these secrets.

        A hash in the log could answer that without a key, but it would also let a reader of the log test guesses.
        """
        if sealed is None:
            return not secrets
        try:
            return self.open(tenant, sealed) == secrets
        except CannotUnseal:
            return False

    def sign(self, claim: str) -> tuple[str, str]:
        """Return the id of the key that seals, and its signature of a claim. If there is no key yet, make one."""
        key_id, key = self._first_key()
        return key_id, _signature(key, claim)

    def has_signed(self, claim: str, signature: str) -> bool:
        """Return whether any of the keys has given this signature to the claim."""
        return any(
            hmac.compare_digest(_signature(key, claim).encode(), signature.encode()) for key in self._keys().values()
        )

    def rotate(self) -> str:
        """Add a new key, which seals from now on, and return its id."""
        self._change(lambda keys: _new_key() | keys)
        return self.ids()[0]

    def retire(self, key_id: str) -> None:
        """Remove a key. What it has sealed can then no longer be opened."""
        self._change(lambda keys: {other_id: key for other_id, key in keys.items() if other_id != key_id})

    def _first_key(self) -> tuple[str, bytes]:
        if not self._keys():
            self._change(_with_a_first_key)
        return next(iter(self._keys().items()))

    def _keys(self) -> Keys:
        return self._file.read() if os.path.exists(self.path) else {}

    def _parse(self, lines: list[tuple[int, str]]) -> Keys:
        keys = {}
        for number, line in lines:
            key = _decode_key(line)
            if key is None:
                raise BadSetting(f"line {number} of {self.path} is not a key: expected {_KEY_BYTES} bytes in base64")
            keys[_id_of(key)] = key
        return keys

    def _change(self, change: Callable[[Keys], Keys]) -> None:
        """Rewrite the file with the keys that `change` makes of the present ones.

        The file is whole and on disk before anything is sealed with it, since a lost key loses all that it has sealed.
        """
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with _locked(self.path.parent):
                keys = change(self._keys())
                write_durably(self.path, b"".join(base64.b64encode(key) + b"\n" for key in keys.values()))
        except OSError as error:
            raise BadSetting(f"cannot write {self.path}: {error.strerror}. See VULCAN_SECRET_KEYS_FILE") from error


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    """Keep other processes from changing the keys. The lock is on the directory, because the file gets replaced."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _with_a_first_key(keys: Keys) -> Keys:
    """Return a new key, unless another process has made one meanwhile."""
    return keys or _new_key()


def _padded(encoded: bytes) -> bytes:
    """Return JSON with spaces after it, up to a multiple of _PADDING_BYTES."""
    lacking_bytes = -len(encoded) % _PADDING_BYTES
    return encoded + b" " * lacking_bytes


def _decode_key(line: str) -> bytes | None:
    """Return the key that a line of the file holds, or None if it holds none."""
    try:
        key = base64.b64decode(line, validate=True)
    except ValueError:
        return None
    return key if len(key) == _KEY_BYTES else None


def _cipher(key: bytes) -> "AESGCM":
    # The library is loaded on first use, since it takes megabytes that a server without secrets can spare.
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    return AESGCM(key)


def _signature(key: bytes, claim: str) -> str:
    signing_key = hmac.digest(key, b"vulcan signing key", "sha256")
    return hmac.digest(signing_key, claim.encode(), "sha256")[:_SIGNATURE_BYTES].hex()


def _id_of(key: bytes) -> str:
    return hashlib.sha256(b"vulcan key id" + key).hexdigest()[:_KEY_ID_CHARACTERS]


def _new_key() -> Keys:
    key = os.urandom(_KEY_BYTES)
    return {_id_of(key): key}
