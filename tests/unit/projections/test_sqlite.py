import asyncio

import pytest

from vulcan_projections.database import Write
from vulcan_projections.sqlite import SQLite

COUNT_UP = "WITH RECURSIVE up(n) AS (SELECT n FROM start UNION ALL SELECT n + 1 FROM up WHERE n < $1)"


@pytest.fixture
async def database(directory):
    # A long query opens the file again by a URI, in which these characters have a meaning.
    opened = SQLite(str(directory / "a ?#%.db"))
    try:
        await opened.fetch("CREATE TABLE start (n)")
        assert await opened.commit("INSERT INTO start (n) VALUES (1)", (), ())
        yield opened
    finally:
        await opened.close()


async def test_a_long_query_lets_other_tasks_run(database):
    query = asyncio.create_task(database.fetch(f"{COUNT_UP} SELECT COUNT(*) FROM up", 1_000_000))
    await asyncio.sleep(0)
    assert not query.done()
    assert await query == [(1_000_000,)]


async def test_a_long_write_is_not_stopped_by_the_deadline_of_an_earlier_query(database):
    await database.fetch(f"{COUNT_UP} SELECT COUNT(*) FROM up", 1_000_000)
    write = Write(f"UPDATE start SET n = ({COUNT_UP} SELECT MAX(n) FROM up)", [(500_000,)])
    assert await database.commit("UPDATE start SET n = 1", (), [write])
    assert await database.fetch("SELECT n FROM start") == [(500_000,)]
