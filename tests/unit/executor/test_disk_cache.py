import pytest

from vulcan.buffering.spool import PIECE_BYTES, Spool, in_memory, pieces_of
from vulcan.catalog.plans import Build, Step
from vulcan.executor.node.disk_cache import DiskCache, build_key


def build(source):
    return Build(step=Step(files={"main": source}, argv=()), product="p", toolchain="t")


async def test_builds_are_cached_by_tenant_and_source(directory):
    cache = DiskCache(directory, 1 << 20)
    await cache.put("acme", build_key("acme", build(b"a")), b"compiled")
    assert await cache.get("acme", build_key("acme", build(b"a"))) == b"compiled"
    assert await cache.get("other", build_key("other", build(b"a"))) is None
    assert await cache.get("acme", build_key("acme", build(b"b"))) is None


@pytest.mark.parametrize("size", [8, 3 * PIECE_BYTES])
async def test_a_damaged_build_is_a_miss(directory, size):
    cache = DiskCache(directory, 1 << 20)
    await cache.put("acme", "key", bytes(size))
    (directory / "key").write_bytes((directory / "key").read_bytes()[:-1])
    assert await cache.get("acme", "key") is None


async def test_a_large_build_that_is_in_use_outlives_its_entry(directory):
    cache = DiskCache(directory, 1 << 30)
    product = b"abc" * PIECE_BYTES
    await cache.put("acme", "key", await Spool(directory).add(pieces_of(product)))
    found = await cache.get("acme", "key")
    await cache.put("acme", "key", b"another")
    assert await in_memory(found) == product


async def test_the_build_cache_stays_within_its_size(directory):
    cache = DiskCache(directory, 10_000)
    for number in range(50):
        await cache.put("acme", str(number), bytes(900))
    assert 0 < sum(path.stat().st_size for path in directory.iterdir()) <= 10_000
