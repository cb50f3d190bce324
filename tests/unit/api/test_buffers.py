import asyncio

import pytest

from vulcan.api.http.buffers import Buffers, Claim
from vulcan.api.http.errors import ApiError


async def claimed(buffers, tenant, size_bytes, patience_s=0):
    claim = Claim(buffers, tenant)
    await buffers.resize(claim, size_bytes, patience_s)
    return claim


async def refusal(buffers, tenant, size_bytes):
    with pytest.raises(ApiError) as refused:
        await claimed(buffers, tenant, size_bytes)
    return refused.value.status


async def test_a_tenant_holds_half_of_what_the_others_leave():
    buffers = Buffers(800)
    for tenant, count in (("first", 4), ("second", 2), ("third", 1)):
        for _ in range(count):
            await claimed(buffers, tenant, 100)
        assert await refusal(buffers, tenant, 1) == 429
    assert await refusal(buffers, "fourth", 101) == 503
    assert buffers.held_bytes == 700


async def test_a_claim_of_any_size_passes_beside_a_tenant_that_holds_its_share():
    buffers = Buffers(800)
    for _ in range(4):
        await claimed(buffers, "greedy", 100)
    assert (await claimed(buffers, "other", 10**9)).size_bytes == 300


async def test_waiting_claims_are_admitted_in_order_and_a_cancelled_one_leaves_nothing():
    buffers = Buffers(800)
    holder = await claimed(buffers, "a", 300)
    cancelled, second, third = (asyncio.create_task(claimed(buffers, "a", 300, None)) for _ in range(3))
    await asyncio.sleep(0)
    cancelled.cancel()
    await asyncio.wait([cancelled])
    buffers.release(holder)
    admitted = await second
    assert not third.done()
    buffers.release(admitted)
    buffers.release(await third)
    assert buffers.held_bytes == 0


async def test_two_claims_that_grow_do_not_wait_for_each_other():
    buffers = Buffers(800)

    async def grow(claim):
        await buffers.resize(claim, 300, None)
        buffers.release(claim)

    await asyncio.gather(*[grow(await claimed(buffers, "a", 200)) for _ in range(2)])
    assert buffers.held_bytes == 0
