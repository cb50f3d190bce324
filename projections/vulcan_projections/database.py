"""What the views need of a database. Their SQL is the same for both adapters, with $1 parameters."""

from collections.abc import Collection, Sequence
from importlib import resources
from typing import Any, NamedTuple, Protocol

Row = Sequence[Any]

MIGRATIONS_TABLE = "CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)"
APPLIED_VERSION = "SELECT COALESCE(MAX(version), 0) FROM migrations"


class ViewsUnavailable(Exception):
    """The database is away, or too far behind the log to answer. Trying again later may work."""


class WrongDatabase(Exception):
    """The database cannot serve this log or this release."""


class Write(NamedTuple):
    """A statement, run once for each row of parameters."""

    sql: str
    rows: Sequence[Row]


class Database(Protocol):
    async def fetch(self, sql: str, *parameters: object) -> Sequence[Row]: ...

    async def commit(self, guard: str, parameters: Row, writes: Sequence[Write]) -> bool:
        """Run `guard`, then `writes`, in one transaction. Does nothing, and is False, if `guard` changes no row."""

    async def close(self) -> None: ...


def migrations_after(applied: int) -> list[str]:
    """The scripts that a database at version `applied` lacks. Each records itself."""
    files = sorted((resources.files(__package__) / "migrations").iterdir(), key=lambda file: file.name)
    scripts = {int(file.name[:4]): file.read_text() for file in files if file.name.endswith(".sql")}
    if applied > max(scripts):
        raise WrongDatabase(
            f"the database has schema {applied}, from a later release; this one knows up to {max(scripts)}"
        )
    return [
        f"{script}\nINSERT INTO migrations VALUES ({version});"
        for version, script in scripts.items()
        if version > applied
    ]


def among(column: str, first: int, values: Collection[str]) -> tuple[str, list[str]]:
    """An IN whose parameters count from `first`. They are padded to a power of two, so that few statements differ."""
    padded = [*values, *[""] * ((1 << (len(values) - 1).bit_length()) - len(values))]
    return f"{column} IN ({', '.join(f'${number}' for number in range(first, first + len(padded)))})", padded
