"""How a remote worker's reports are read, and for how long they are taken."""

import asyncio
import base64
import random
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from vulcan.api.core.jobs import binary
from vulcan.api.faces.v1.resources import Resources
from vulcan.server.settings import Settings
from vulcan_events.aggregate import Refused
from vulcan_events.remote import Worker
from vulcan_events.workload import Lease, Workload


@pytest.mark.parametrize(
    "data",
    [b"\xff", b"\xff\xfe\xfd", b"\0\1\2\xff\xfe\xfd", b"\x89PNG\r\n\x1a\n", b"\x7fELF" + bytes(50), bytes(range(256))],
)
def test_binary_output_is_recognised_as_it_is_encoded(data):
    assert asyncio.run(binary.unmarked(base64.b64encode(data).decode())) == data


def test_random_bytes_are_recognised_with_or_without_padding():
    for size_bytes in range(60, 160):
        data = random.Random(size_bytes).randbytes(size_bytes)
        assert asyncio.run(binary.unmarked(base64.b64encode(data).decode().rstrip("="))) == data


@pytest.mark.parametrize(
    "text",
    [
        *("done", "Success1", "HelloWorld12", "parseHTTPReply20", "iPhone15", "12345678", "sum=", "AAAAAAAA"),
        *("/usr/local/bin/Tool1", "d41d8cd98f00b204e9800998ecf8427e", "01KDVDNA7Q3ZC9XW2M5T8RBH"),
        *("aGVsbG8gd29ybGQh", "aGVsbG8=", "//79\n", "é//79"),
    ],
)
def test_output_that_may_be_text_stays_text(text):
    assert asyncio.run(binary.unmarked(text)) is None


def test_a_worker_may_report_for_a_quarter_of_an_hour_after_the_end():
    end = datetime(2026, 1, 1, tzinfo=UTC)
    job = Workload(
        tenant="acme",
        id="job",
        runtime="bash",
        isolation="remote",
        limits=Settings().default_limits(),
        trace=None,
        created_at=end,
        input_hash="",
        labels={},
        rerun_of=None,
        status="killed",
        finished_at=end,
        lease=Lease(actor="worker", sha256="", expires_at=end),
    )
    Worker("worker").require_right_to_report(job, end + timedelta(minutes=15))
    with pytest.raises(Refused, match="more than 15 minutes ago"):
        Worker("worker").require_right_to_report(job, end + timedelta(minutes=15, seconds=1))


def test_the_limits_of_remote_jobs_do_not_change_the_hash_of_other_requests():
    assert msgspec.json.encode(Resources(cpus=2)) == b'{"cpus":2,"mem_mb":null,"timeout_s":null}'
