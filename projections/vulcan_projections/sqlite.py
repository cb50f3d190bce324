"""The SQLite adapter.

It runs on the event loop: its statements are indexed and its batches bounded, and a thread would wait
for the interpreter lock at every row.
"""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from vulcan_projections.database import (
    APPLIED_VERSION,
    MIGRATIONS_TABLE,
    Row,
    ViewsUnavailable,
    Write,
    migrations_after,
)

_LOCK_TIMEOUT_S = 0.2


@contextmanager
def _translating_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.DatabaseError, OSError) as error:
        raise ViewsUnavailable(f"the database {path} is unavailable: {error}") from error


class SQLite:
    def __init__(self, path: str) -> None:
        self._name = Path(path).name
        with _translating_errors(path):
            if path != ":memory:" and not os.path.exists(path):
                _create_private(path)
            self._connection = sqlite3.connect(path, isolation_level=None, timeout=_LOCK_TIMEOUT_S)
            try:
                self._migrate()
            except BaseException:
                self._connection.close()
                raise

    async def fetch(self, sql: str, *parameters: object) -> Sequence[Row]:
        with _translating_errors(self._name):
            return self._connection.execute(_numbered(sql), parameters).fetchall()

    async def commit(self, guard: str, parameters: Row, writes: Sequence[Write]) -> bool:
        with _translating_errors(self._name), self._connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            if not connection.execute(_numbered(guard), parameters).rowcount:
                return False
            for sql, rows in writes:
                if rows:
                    connection.executemany(_numbered(sql), rows)
            return True

    async def close(self) -> None:
        self._connection.close()

    def _migrate(self) -> None:
        # A power cut may undo the last commits, whole; the log has them.
        self._connection.executescript(f"PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; {MIGRATIONS_TABLE}")
        for script in migrations_after(self._connection.execute(APPLIED_VERSION).fetchone()[0]):
            self._connection.executescript(f"BEGIN; {script} COMMIT;")


def _create_private(path: str) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    # Left by a database that was deleted after a crash.
    for suffix in ("-wal", "-shm"):
        Path(path + suffix).unlink(missing_ok=True)
    Path(path).touch(0o600)


def _numbered(sql: str) -> str:
    return sql.replace("$", "?")
