"""A rebuild makes the same tables and rows as the migrations and a projector do, and touches no others on the way."""

import json
from pathlib import Path

import asyncpg
import pytest

from tests.support.facts import ORIGIN, chunk, submitted
from vulcan_projections import schema
from vulcan_projections.rebuild import rebuild
from vulcan_projections.views import open_database, open_views

EVERY_TYPE_OF_EVENT = Path(__file__).parents[2] / "fixtures/events-v1.jsonl"
TABLES = schema.with_prefix("any_").tables
SQLITE_CATALOG = """
    SELECT t.name, c.name, c.type, c."notnull", c.pk
    FROM sqlite_master t, pragma_table_info(t.name) c
    WHERE t.type = 'table'
    UNION ALL
    SELECT tbl_name, substr(sql, instr(sql, '(')), type, instr(sql, 'UNIQUE'), 0
    FROM sqlite_master
    WHERE type = 'index' AND sql IS NOT NULL
"""
POSTGRES_CATALOG = """
    SELECT table_name::text, column_name::text, data_type::text, is_nullable::text
    FROM information_schema.columns
    WHERE table_schema = current_schema()
    UNION ALL
    SELECT tablename::text, split_part(indexdef, ' USING ', 2), 'index', strpos(indexdef, 'UNIQUE')::text
    FROM pg_indexes
    WHERE schemaname = current_schema()
"""


@pytest.fixture
async def history(log):
    """Fill the log with something for every view."""
    for line in EVERY_TYPE_OF_EVENT.read_bytes().splitlines():
        event = json.loads(line)
        await log.events.stream.append(f"vulcan.events.{event['kind']}.{event['tenant']}.{event['aggregate']}", line)
    from_a_later_release = event | {"type": "workflow.later"}
    subject = f"vulcan.events.{event['kind']}.{event['tenant']}.{event['aggregate']}"
    await log.events.stream.append(subject, json.dumps(from_a_later_release).encode())
    await log.workloads.create("acme", "Queued", ORIGIN, submitted(isolation="remote", labels={"a": "b"}))
    await log.output.append("acme", "Queued", chunk(0, "hi"))


async def rows_of(database, prefix=""):
    """Return the rows of each of the views' tables. A counter that is back at zero is as good as none."""
    tables = {}
    for table in TABLES:
        condition = "WHERE workloads > 0" if table == "workload_counts" else ""
        tables[table] = {tuple(row) for row in await database.fetch(f"SELECT * FROM {prefix}{table} {condition}")}
    return tables


async def columns_and_indexes(database, arguments):
    catalog = POSTGRES_CATALOG if "database_url" in arguments else SQLITE_CATALOG
    return sorted(tuple(row) for row in await database.fetch(catalog))


async def test_a_rebuild_gives_the_projectors_rows_and_leaves_the_earlier_tables_as_they_were(
    log, history, projecting, new_database
):
    async with projecting(new_database()) as views:
        await views.current()
        await views.output_applied.reach(await log.output.head())
        projected = await rows_of(views.database)
    assert all(projected.values())

    async with open_views(log, **new_database()) as views:
        earlier = await rows_of(views.database)
        await rebuild(log, views.database, keep_as="earlier")
        assert await rows_of(views.database) == projected
        assert await rows_of(views.database, "earlier_") == earlier


async def test_rebuilds_leave_the_schema_that_the_migrations_make_even_after_an_interrupted_one(log, new_database):
    arguments = new_database()
    async with open_views(log, **arguments) as views:
        migrated = await columns_and_indexes(views.database, arguments)
        await rebuild(log, views.database)
        for leftover in ("next_workloads", "old_workloads"):
            await views.database.fetch(f"CREATE TABLE {leftover} (id TEXT)")
        await rebuild(log, views.database)
        assert await columns_and_indexes(views.database, arguments) == migrated


async def test_a_postgres_role_needs_no_more_than_a_schema_of_its_own(log, postgres):
    url = postgres.new_database("shared_with_others")
    administrator = await asyncpg.connect(url)
    try:
        await administrator.execute("""
            REVOKE CREATE, TEMPORARY ON DATABASE shared_with_others FROM PUBLIC;
            CREATE ROLE confined LOGIN;
            CREATE SCHEMA "Its Own" AUTHORIZATION confined;
            ALTER ROLE confined SET search_path = "Its Own";
        """)
    finally:
        await administrator.close()
    await log.workloads.create("acme", "W", ORIGIN, submitted())
    async with open_database(url.replace("vulcan@", "confined@"), "") as database:
        await rebuild(log, database)
        assert [tuple(row) for row in await database.fetch('SELECT id FROM "Its Own".workloads')] == [("W",)]
