from datetime import UTC, datetime, timedelta

from vulcan.catalog import runtimes_on
from vulcan_events.node import Capabilities, Node


def node(*isolations, name="n1", slots=1, cpus=99, mem_mb=99_999, state="ready"):
    now = datetime.now(UTC)
    return Node(
        id=name,
        hostname=name,
        version="0",
        state=state,
        slots=slots,
        cpus=cpus,
        mem_mb=mem_mb,
        lease_s=15,
        backends=tuple(
            Capabilities(isolation=each, name=each, runtimes=tuple(runtimes_on(each))) for each in isolations
        ),
        started_at=now,
        expires_at=now + timedelta(hours=1),
    )
