"""Learns the views' tables from the migrations, so that a rebuild can make a second set of them.

The migrations are run on a scratch SQLite database in memory. SQLite renames the tables there, and its catalog then
holds the statements that make them under their new names. Like the migrations, those suit Postgres too.
"""

import os
import sqlite3
from contextlib import closing
from typing import NamedTuple

from vulcan_projections.database import MIGRATIONS_TABLE, migrations_after

# The two that are left out describe the database itself, and so outlast a rebuild.
_VIEW_TABLES = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT IN ('identity', 'migrations')"
_TABLE_DEFINITION = "SELECT sql FROM sqlite_master WHERE type = 'table' AND name = ?"
# The index of a primary key has no statement of its own.
_INDEX_DEFINITIONS = "SELECT name, sql FROM sqlite_master WHERE type = 'index' AND tbl_name = ? AND sql IS NOT NULL"


class Schema(NamedTuple):
    # The names of the views' tables, without any prefix.
    tables: list[str]
    # The statements that make those tables and their indexes, empty and with a prefix.
    statements: list[str]


def with_prefix(prefix: str) -> Schema:
    """Return the views' current schema, with `prefix` before the name of each table that it makes."""
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as scratch:
        scratch.execute(MIGRATIONS_TABLE)
        for script in migrations_after(0):
            scratch.executescript(script)
        tables = [name for (name,) in scratch.execute(_VIEW_TABLES)]
        for table in tables:
            scratch.execute(f"ALTER TABLE {table} RENAME TO {prefix}{table}")
        # An index keeps its name when its table is renamed, so each set of tables needs names of its own.
        index_suffix = os.urandom(3).hex()
        statements = []
        for table in tables:
            statements += _definitions(scratch, prefix + table, index_suffix)
    return Schema(tables, statements)


def _definitions(scratch: sqlite3.Connection, table: str, index_suffix: str) -> list[str]:
    """Return the statements that make one table and its indexes."""
    [(create_table,)] = scratch.execute(_TABLE_DEFINITION, (table,))
    statements = [create_table]
    for name, create_index in scratch.execute(_INDEX_DEFINITIONS, (table,)):
        statements.append(create_index.replace(f"INDEX {name}", f"INDEX {name}_{index_suffix}"))
    return statements
