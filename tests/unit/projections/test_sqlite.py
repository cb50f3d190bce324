import asyncio

from vulcan_projections.database import Write
from vulcan_projections.sqlite import SQLite

COUNT_UP = "WITH RECURSIVE up(n) AS (SELECT n FROM start UNION ALL SELECT n + 1 FROM up WHERE n < $1)"


async def test_a_long_query_lets_other_tasks_run_and_a_long_write_is_not_stopped(directory):
    database = SQLite(str(directory / "a ?#%.db"))
    try:
        await database.fetch("CREATE TABLE start (n)")
        assert await database.commit("INSERT INTO start VALUES (1)", (), ())
        query = asyncio.create_task(database.fetch(f"{COUNT_UP} SELECT COUNT(*) FROM up", 1_000_000))
        await asyncio.sleep(0)
        assert not query.done()
        assert await query == [(1_000_000,)]
        write = Write(f"UPDATE start SET n = ({COUNT_UP} SELECT MAX(n) FROM up)", [(500_000,)])
        assert await database.commit("UPDATE start SET n = 1", (), [write])
        assert await database.fetch("SELECT n FROM start") == [(500_000,)]
    finally:
        await database.close()
