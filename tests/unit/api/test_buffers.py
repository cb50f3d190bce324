import asyncio

import pytest

from vulcan.api.http.buffers import Buffers, Reservation
from vulcan.api.http.errors import ApiError


async def reserved(buffers, tenant, size_bytes, patience_s=0):
    reservation = Reservation(buffers, tenant)
    await buffers.resize(reservation, size_bytes, patience_s)
    return reservation


async def refusal(buffers, tenant, size_bytes):
    with pytest.raises(ApiError) as refused:
        await reserved(buffers, tenant, size_bytes)
    return refused.value.status


async def test_a_tenant_may_reserve_half_of_what_the_others_leave():
    buffers = Buffers(800)
    for tenant, count in (("first", 4), ("second", 2), ("third", 1)):
        for _ in range(count):
            await reserved(buffers, tenant, 100)
        assert await refusal(buffers, tenant, 1) == 429
    assert await refusal(buffers, "fourth", 101) == 503
    assert buffers.reserved_bytes == 700


async def test_a_reservation_of_any_size_passes_beside_a_tenant_that_has_its_share():
    buffers = Buffers(800)
    for _ in range(4):
        await reserved(buffers, "greedy", 100)
    assert (await reserved(buffers, "other", 10**9)).size_bytes == 300


async def test_waiting_reservations_are_admitted_in_order_and_a_cancelled_one_leaves_nothing():
    buffers = Buffers(800)
    holder = await reserved(buffers, "a", 300)
    cancelled, second, third = [asyncio.create_task(reserved(buffers, "a", 300, patience_s=None)) for _ in range(3)]
    await asyncio.sleep(0)
    cancelled.cancel()
    await asyncio.wait([cancelled])
    buffers.release(holder)
    admitted = await second
    assert not third.done()
    buffers.release(admitted)
    buffers.release(await third)
    assert buffers.reserved_bytes == 0


async def test_two_reservations_that_grow_do_not_wait_for_each_other():
    buffers = Buffers(800)

    async def grow(reservation):
        await buffers.resize(reservation, 300, patience_s=None)
        buffers.release(reservation)

    first = await reserved(buffers, "a", 200)
    second = await reserved(buffers, "a", 200)
    await asyncio.gather(grow(first), grow(second))
    assert buffers.reserved_bytes == 0
