"""What the views need of a database.

The views' SQL is the same for both adapters. Parameters are written `$1`, `$2` and so on. The table of a view is
written with a mark, as in `SELECT state FROM @workloads`, because it exists twice during a rebuild. An adapter takes
the mark to mean the table in use, and `PrefixedTables` takes it to mean the one that is being built. Every
`$` and `@` is read in this way, so a value that holds one must be passed as a parameter.
"""

from collections.abc import Collection, Sequence
from importlib import resources
from typing import Any, NamedTuple, Protocol

Row = Sequence[Any]

TABLE_MARK = "@"
# It is above every sequence and every time, and fits a BIGINT.
UNBOUNDED = 2**62
MIGRATIONS_TABLE = "CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)"
APPLIED_VERSION = "SELECT COALESCE(MAX(version), 0) FROM migrations"


class ViewsUnavailable(Exception):
    """The database is away, or too far behind the log to answer. Trying again later may work."""


class WrongDatabase(Exception):
    """The database cannot serve this log or this release."""


class Write(NamedTuple):
    """A statement that is run once for each row of parameters."""

    sql: str
    rows: Sequence[Row]


class Database(Protocol):
    async def fetch(self, sql: str, *parameters: object) -> Sequence[Row]: ...

    async def commit(self, guard: str, parameters: Row, writes: Sequence[Write]) -> bool:
        """Run `guard` and then `writes` in one transaction. If `guard` changes no row, stop and return False."""

    async def close(self) -> None: ...


class PrefixedTables:
    """The same database, in which each marked table stands for the one whose name starts with `prefix`."""

    def __init__(self, database: Database, prefix: str) -> None:
        self._database = database
        self._prefix = prefix

    async def fetch(self, sql: str, *parameters: object) -> Sequence[Row]:
        return await self._database.fetch(self._prefixed(sql), *parameters)

    async def commit(self, guard: str, parameters: Row, writes: Sequence[Write]) -> bool:
        prefixed_writes = [Write(self._prefixed(sql), rows) for sql, rows in writes]
        return await self._database.commit(self._prefixed(guard), parameters, prefixed_writes)

    async def close(self) -> None:
        """Leave the database open, since it belongs to the caller."""

    def _prefixed(self, sql: str) -> str:
        return sql.replace(TABLE_MARK, self._prefix)


async def fetch_number(database: Database, sql: str, *parameters: object) -> int:
    """Run a query whose answer is a single integer, and return that."""
    [(number,)] = await database.fetch(sql, *parameters)
    return int(number)


def placeholders(first: int, count: int) -> str:
    """Return a list such as "$3, $4, $5"."""
    return ", ".join(f"${number}" for number in range(first, first + count))


def in_list(first: int, values: Collection[str]) -> tuple[str, list[str]]:
    """Return the placeholders for an `IN (...)`, numbered from `first`, and the parameters to go with them.

    The list is padded to a power of two, so that the database has few different statements to prepare.
    """
    size = 1 << (len(values) - 1).bit_length()
    padding = [""] * (size - len(values))
    return placeholders(first, size), [*values, *padding]


def migrations_after(applied: int) -> list[str]:
    """Return the scripts that a database at version `applied` lacks, in order. Each ends by recording its version."""
    scripts = _migration_scripts()
    latest = max(scripts)
    if applied > latest:
        raise WrongDatabase(f"the database has schema {applied}, from a later release; this one knows up to {latest}")
    return [
        f"{scripts[version]}\nINSERT INTO migrations (version) VALUES ({version});"
        for version in sorted(scripts)
        if version > applied
    ]


def _migration_scripts() -> dict[int, str]:
    """Return each migration's text by its version, which is the number that its file's name starts with."""
    scripts = {}
    for file in (resources.files(__package__) / "migrations").iterdir():
        if file.name.endswith(".sql"):
            version, _, _ = file.name.partition("_")
            scripts[int(version)] = file.read_text()
    return scripts
