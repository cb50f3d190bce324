import asyncio
import itertools
from contextlib import asynccontextmanager

import pytest

from vulcan.server.embedded_nats import run_embedded_nats
from vulcan.server.settings import Settings
from vulcan.tasks import all_of
from vulcan_events.log import open_log
from vulcan_projections.projector import Projector
from vulcan_projections.views import open_views


@pytest.fixture
async def nats_url(scratch):
    with scratch() as path:
        async with run_embedded_nats(Settings(data_dir=str(path))) as url:
            yield url


@pytest.fixture
async def log(nats_url):
    async with open_log(nats_url) as opened:
        yield opened


@pytest.fixture(params=["sqlite", "postgres"])
def new_database(request, directory):
    """Return a function that makes an empty database, and gives the arguments for `open_views` on it."""
    if request.param == "postgres":
        postgres = request.getfixturevalue("postgres")
        return lambda: {"database_url": postgres.new_database()}
    numbers = itertools.count()
    return lambda: {"path": str(directory / f"{next(numbers)}.db")}


@pytest.fixture
def projecting(log):
    """Return a context manager that yields a database's views, with a projector running on them."""

    @asynccontextmanager
    async def project(database):
        async with open_views(log, **database) as views:
            projector = Projector(log, views)
            task = asyncio.create_task(all_of(projector.project_events(), projector.project_output()))
            try:
                yield views
                assert not task.done(), task.exception()
            finally:
                task.cancel()
                await asyncio.wait([task])

    return project


@pytest.fixture
async def views(projecting, new_database):
    async with projecting(new_database()) as opened:
        yield opened
