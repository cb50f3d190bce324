import pytest

from vulcan.buffering.spool import PIECE_BYTES, Spool, in_memory, pieces_of
from vulcan.executor.node.build_cache import BuildCache, build_key
from vulcan.executor.runtimes.base import Build, Step
from vulcan.machine.demand import Demand, allocate


def test_demand_halves_in_ten_minutes_and_is_forgotten_after_an_hour():
    demand = Demand()
    for _ in range(8):
        demand.add(1000)
    assert demand.now(1600) == pytest.approx(4)
    assert demand.now(1000 + 3601) == 0


def test_busier_kinds_get_more_machines():
    assert allocate({"idle": (0, 1), "rare": (0.2, 1), "some": (5, 1), "busy": (900, 1)}, 100) == {
        "idle": 0,
        "rare": 1,
        "some": 2,
        "busy": 4,
    }


def test_the_budget_is_shared_in_turns_and_never_exceeded():
    assert allocate({"busy": (900, 40), "rare": (1, 40), "huge": (50, 500)}, 130) == {"busy": 2, "rare": 1, "huge": 0}


def build(source):
    return Build(step=Step(files={"main": source}, argv=()), product="p", toolchain="t")


async def test_builds_are_cached_by_tenant_and_source(directory):
    cache = BuildCache(directory, 1 << 20)
    await cache.put("acme", build_key("acme", build(b"a")), b"compiled")
    asked = [("acme", b"a"), ("other", b"a"), ("acme", b"b")]
    found = [await cache.get(tenant, build_key(tenant, build(source))) for tenant, source in asked]
    assert found == [b"compiled", None, None]


@pytest.mark.parametrize("size", [8, 3 * PIECE_BYTES])
async def test_a_damaged_build_is_a_miss(directory, size):
    cache = BuildCache(directory, 1 << 20)
    await cache.put("acme", "key", bytes(size))
    (directory / "key").write_bytes((directory / "key").read_bytes()[:-1])
    assert await cache.get("acme", "key") is None


async def test_a_large_build_that_is_in_use_outlives_its_entry(directory):
    cache, product = BuildCache(directory, 1 << 30), b"abc" * PIECE_BYTES
    await cache.put("acme", "key", await Spool(directory).add(pieces_of(product)))
    found = await cache.get("acme", "key")
    await cache.put("acme", "key", b"another")
    assert await in_memory(found) == product


async def test_the_build_cache_stays_within_its_size(directory):
    cache = BuildCache(directory, 10_000)
    for number in range(50):
        await cache.put("acme", str(number), bytes(900))
    assert 0 < sum(path.stat().st_size for path in directory.iterdir()) <= 10_000
