import asyncio
import socket
import struct
from ipaddress import ip_address

import pytest

from vulcan.network.guard import AllowedHosts
from vulcan.remote_worker.api import pause_s
from vulcan.remote_worker.breaker import Breaker
from vulcan.remote_worker.contract import Http
from vulcan.remote_worker.http_jobs import HttpJobs

PUBLIC = "93.184.216.34"
NOT_PUBLIC = ["127.0.0.1", "10.0.0.1", "169.254.1.1", "100.64.0.1", "0.0.0.0", "224.0.0.1"]
NOT_PUBLIC += ["::1", "::ffff:10.0.0.1", "64:ff9b::a00:1", "fd00::1"]


@pytest.mark.parametrize(
    ("entry", "host", "address", "allowed"),
    [
        ("api.test", "API.test.", PUBLIC, True),
        ("api.test:80", "api.test", PUBLIC, False),
        ("api.test", "evil-api.test", PUBLIC, False),
        ("*.test", "a.b.test", PUBLIC, True),
        ("*.test", "test", PUBLIC, False),
        ("10.1.0.0/16", "any.test", "::ffff:10.1.2.3", True),
        ("10.1.0.0/16", "any.test", "10.2.0.1", False),
        ("[fd00::1]:443", "fd00::1", "fd00::1", True),
        ("localhost", "localhost", "::1", True),
    ],
)
def test_an_address_is_allowed_only_as_its_entry_says(entry, host, address, allowed):
    assert AllowedHosts([entry]).allows(host, 443, ip_address(address)) == allowed


@pytest.mark.parametrize("address", NOT_PUBLIC)
def test_no_name_allows_an_address_that_is_not_public(address):
    assert not AllowedHosts(["*"]).allows("a.test", 443, ip_address(address))


def test_a_name_that_no_entry_could_allow_is_not_even_resolved():
    assert not AllowedHosts([]).could_allow("a.test", 443)
    assert not AllowedHosts(["b.test"]).could_allow("a.test", 443)
    assert AllowedHosts(["a.test"]).could_allow("a.test", 443)


@pytest.fixture
def opened():
    """A breaker that has opened at the time 0, when every second one of ten calls failed."""
    breaker = Breaker(open_s=3)
    for failed in [False, True] * 5:
        assert breaker.admits(now=0)
        breaker.note(now=0, failed=failed)
    return breaker


def test_an_open_breaker_lets_one_trial_through_after_its_pause(opened):
    assert not opened.admits(now=1)
    assert opened.admits(now=3)
    assert not opened.admits(now=4)


def test_a_trial_that_succeeds_closes_the_breaker(opened):
    assert opened.admits(now=3)
    opened.note(now=4, failed=False)
    assert opened.admits(now=4)
    assert opened.admits(now=4)


def test_pauses_double_up_to_a_bound_with_jitter():
    assert [pause_s(failures, 0) for failures in (0, 1, 2, 9999)] == [0.25, 0.5, 1, 4]
    assert pause_s(2, 1) == 1.1


async def test_an_http_job_whose_connection_is_reset_names_a_cause():
    async def reset(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        # Closing without lingering resets the connection.
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        writer.close()

    async with await asyncio.start_server(reset, "127.0.0.1", 0) as server:
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        jobs = HttpJobs(AllowedHosts([address]), limit_bytes=100)
        outcome = await jobs.run(run=None, call=Http("GET", f"http://{address}/"))
    assert outcome.result.error == "the request failed: ReadError"
