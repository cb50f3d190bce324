import pytest

from tests.support.workers import Queue


@pytest.fixture
def queue(server):
    return Queue(server)
