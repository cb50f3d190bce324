"""Seals secrets with AES-GCM, under keys in a file that is no part of the log.

The file has a key on each line, in base64. The first seals, and all of them open.
"""

import base64
import fcntl
import hashlib
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from vulcan.server.settings import BadSetting
from vulcan.server.watched_file import WatchedFile
from vulcan_events.program import Sealed

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

_KEY_BYTES, _NONCE_BYTES = 32, 12
# So that the log does not tell how long a secret is.
_PADDING_BYTES = 128

Keys = dict[str, bytes]


class CannotUnseal(Exception):
    pass


class SealingKeys:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = WatchedFile(path, "the file of secret keys", self._parse)

    def ids(self) -> tuple[str, ...]:
        """The one that seals comes first."""
        return tuple(self._keys())

    def seal(self, tenant: str, secrets: Mapping[str, str]) -> Sealed:
        if not self._keys():
            self._change(lambda keys: keys or _new_key())
        key_id, key = next(iter(self._keys().items()))
        nonce, plain = os.urandom(_NONCE_BYTES), msgspec.json.encode(secrets)
        padded = plain + b" " * (-len(plain) % _PADDING_BYTES)
        return Sealed(key_id, tuple(sorted(secrets)), nonce + _cipher(key).encrypt(nonce, padded, tenant.encode()))

    def open(self, tenant: str, sealed: Sealed) -> dict[str, str]:
        from cryptography.exceptions import InvalidTag

        if (key := self._keys().get(sealed.key_id)) is None:
            raise CannotUnseal(f"its secrets are sealed with the key {sealed.key_id}, which this node does not have")
        nonce, data = sealed.data[:_NONCE_BYTES], sealed.data[_NONCE_BYTES:]
        try:
            return msgspec.json.decode(_cipher(key).decrypt(nonce, data, tenant.encode()), type=dict[str, str])
        except (InvalidTag, ValueError):
            raise CannotUnseal("its secrets are damaged, or were sealed for another tenant") from None

    def holds(self, tenant: str, sealed: Sealed | None, secrets: Mapping[str, str]) -> bool:
        """Whether these are the secrets in it. A hash in the log could tell that too, but also to one who guesses."""
        with suppress(CannotUnseal):
            return (self.open(tenant, sealed) if sealed else {}) == secrets
        return False

    def rotate(self) -> str:
        self._change(lambda keys: _new_key() | keys)
        return self.ids()[0]

    def retire(self, key_id: str) -> None:
        self._change(lambda keys: {name: key for name, key in keys.items() if name != key_id})

    def _keys(self) -> Keys:
        return self._file.read() if os.path.exists(self.path) else {}

    def _parse(self, lines: list[tuple[int, str]]) -> Keys:
        keys = {}
        for number, line in lines:
            key = b""
            with suppress(ValueError):
                key = base64.b64decode(line, validate=True)
            if len(key) != _KEY_BYTES:
                raise BadSetting(f"line {number} of {self.path} is not a key: expected {_KEY_BYTES} bytes in base64")
            keys[_id_of(key)] = key
        return keys

    def _change(self, change: Callable[[Keys], Keys]) -> None:
        """Whole and on disk before anything is sealed with it: a lost key loses what it sealed."""
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            directory = os.open(self.path.parent, os.O_RDONLY)
            try:
                fcntl.flock(directory, fcntl.LOCK_EX)
                self._replace(b"".join(base64.b64encode(key) + b"\n" for key in change(self._keys()).values()))
                os.fsync(directory)
            finally:
                os.close(directory)
        except OSError as error:
            raise BadSetting(f"cannot write {self.path}: {error.strerror}. See VULCAN_SECRET_KEYS_FILE") from error

    def _replace(self, content: bytes) -> None:
        unfinished = self.path.with_name(f"{self.path.name}.unfinished")
        unfinished.touch(0o600)
        with unfinished.open("wb") as file:
            file.write(content)
            file.flush()
            # An operator who rotates as root must not lock the server out.
            if os.getuid() == 0:
                owner = (self.path if self.path.exists() else self.path.parent).stat()
                os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
            os.fsync(file.fileno())
        unfinished.replace(self.path)


def _cipher(key: bytes) -> "AESGCM":
    """Loaded on first use: it takes megabytes that a server without secrets can spare."""
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    return AESGCM(key)


def _id_of(key: bytes) -> str:
    return hashlib.sha256(b"vulcan key id" + key).hexdigest()[:12]


def _new_key() -> Keys:
    key = os.urandom(_KEY_BYTES)
    return {_id_of(key): key}
