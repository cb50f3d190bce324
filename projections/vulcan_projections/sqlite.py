"""The SQLite adapter.

It runs on the event loop: its statements are indexed and its batches bounded, and a thread would wait
for the interpreter lock at every row. A query that turns out to be long, such as a deep offset among
several labels, is stopped and run again in a thread.
"""

import asyncio
import math
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

from vulcan_projections.database import (
    APPLIED_VERSION,
    MIGRATIONS_TABLE,
    TABLE_MARK,
    Row,
    ViewsUnavailable,
    Write,
    migrations_after,
)

_IN_MEMORY = ":memory:"
_LOCK_TIMEOUT_S = 0.2
_LONGEST_ON_LOOP_S = 0.01
# After this many steps of its virtual machine, SQLite asks whether a query should stop.
_STEPS_BETWEEN_CHECKS = 2000

_threads = ThreadPoolExecutor(max_workers=2, thread_name_prefix="long-query")


@contextmanager
def _translating_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.DatabaseError, OSError) as error:
        raise ViewsUnavailable(f"the database {path} is unavailable: {error}") from error


class SQLite:
    def __init__(self, path: str) -> None:
        """Open the database, making it if need be, and apply the migrations that it lacks."""
        is_file = path != _IN_MEMORY
        self._path = os.path.abspath(path) if is_file else path
        self._name = Path(path).name
        # The query that is running is stopped at this time. A write has no deadline.
        self._deadline = math.inf
        with _translating_errors(path):
            if is_file and not os.path.exists(path):
                _create_private(path)
            self._connection = sqlite3.connect(path, isolation_level=None, timeout=_LOCK_TIMEOUT_S)
            # A thread needs a connection of its own, which only a file can give it.
            if is_file:
                self._connection.set_progress_handler(self._is_overdue, _STEPS_BETWEEN_CHECKS)
            try:
                self._migrate()
            except BaseException:
                self._connection.close()
                raise

    async def fetch(self, sql: str, *parameters: object) -> Sequence[Row]:
        with _translating_errors(self._name):
            self._deadline = time.monotonic() + _LONGEST_ON_LOOP_S
            try:
                return self._connection.execute(_in_dialect(sql), parameters).fetchall()
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_INTERRUPT:
                    raise
            finally:
                self._deadline = math.inf
            return await asyncio.get_running_loop().run_in_executor(_threads, self._fetch_in_thread, sql, parameters)

    async def commit(self, guard: str, parameters: Row, writes: Sequence[Write]) -> bool:
        with _translating_errors(self._name), self._connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            guarded_rows = connection.execute(_in_dialect(guard), parameters).rowcount
            if not guarded_rows:
                return False
            for sql, rows in writes:
                if rows:
                    connection.executemany(_in_dialect(sql), rows)
            return True

    async def close(self) -> None:
        self._connection.close()

    def _is_overdue(self) -> bool:
        return time.monotonic() > self._deadline

    def _fetch_in_thread(self, sql: str, parameters: Row) -> Sequence[Row]:
        read_only = f"{Path(self._path).as_uri()}?mode=ro"
        with closing(sqlite3.connect(read_only, uri=True, timeout=_LOCK_TIMEOUT_S)) as connection:
            return connection.execute(_in_dialect(sql), parameters).fetchall()

    def _migrate(self) -> None:
        # With these settings a power cut may undo the last commits, each of them whole. The log still has their events.
        self._connection.executescript(f"PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; {MIGRATIONS_TABLE}")
        [(applied,)] = self._connection.execute(APPLIED_VERSION)
        for script in migrations_after(applied):
            self._connection.executescript(f"BEGIN; {script} COMMIT;")


def _create_private(path: str) -> None:
    """Make an empty database file that only its owner can read."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    # A database that was deleted after a crash may have left these.
    for suffix in ("-wal", "-shm"):
        Path(path + suffix).unlink(missing_ok=True)
    Path(path).touch(0o600)


def _in_dialect(sql: str) -> str:
    """Return a statement as SQLite takes it: with `?1` for `$1`, and without the marks on its tables."""
    return sql.replace("$", "?").replace(TABLE_MARK, "")
