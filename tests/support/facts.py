"""Building blocks for histories."""

from datetime import UTC, datetime

import msgspec

from vulcan.server.settings import Settings
from vulcan_events import service, workload
from vulcan_events.envelope import Event, Origin
from vulcan_events.kinds import KINDS
from vulcan_events.output import Chunk, Part
from vulcan_events.program import Program

NOW = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)
ORIGIN = Origin("tester")


def submitted(**changes):
    fields = {"runtime": "python", "isolation": "jail", "requested_isolation": "auto", "held": False}
    return workload.Submitted(limits=Settings().default_limits(), program=Program(), **fields | changes)


def deployed():
    return service.Deployed(
        service.Release(runtime="bash", isolation="jail", limits=submitted().limits, program=Program()), "svc-1"
    )


def event_of(fact, aggregate="W", tenant="acme"):
    return Event(
        id="E",
        type=fact.type,
        version=fact.version,
        time=NOW,
        tenant=tenant,
        kind=fact.type.partition(".")[0],
        aggregate=aggregate,
        actor="tester",
        command_id="C",
        data=msgspec.Raw(msgspec.json.encode(fact)),
    )


def after(*facts, state=None):
    for fact in facts:
        state = KINDS[event_of(fact).kind].evolve(state, event_of(fact), fact)
    return state


def chunk(index, data, *, attempt=1, stream="stdout"):
    return Chunk(attempt=attempt, index=index, time=NOW, parts=(Part(stream, data),))
