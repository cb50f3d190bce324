"""Blobs that were stored for a result are deleted when no event takes that result."""

import asyncio
from contextlib import suppress

import pytest
from msgspec.structs import replace
from nats.js.errors import NotFoundError

from tests.support.facts import ORIGIN, submitted
from vulcan.api.core.admission import Admission
from vulcan.api.core.jobs import Jobs, wire
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity.caller import Caller, named
from vulcan.executor.attempts.workloads import WorkloadAttempt
from vulcan.executor.startup import open_engine
from vulcan.server.settings import Settings
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.log.blobs import BUCKET
from vulcan_events.program import Program
from vulcan_events.remote import Worker

CALLER = Caller(named("acme", "test", frozenset()), ORIGIN)


async def blob_names(log):
    with suppress(NotFoundError):
        return {each.name for each in await (await log.client.jetstream().object_store(BUCKET)).list()}
    return set()


@pytest.fixture
def jobs(log, directory):
    settings = Settings(data_dir=str(directory))
    return Jobs(settings, log, Admission(settings, log, None))


@pytest.fixture
async def claimed(log, jobs):
    """Return a remote job, and the worker that has claimed it."""
    created = await log.workloads.create("acme", "W", ORIGIN, submitted(isolation=model.REMOTE))
    job, token = await jobs.acknowledge(CALLER, created.state, "w1")
    return job, Worker(CALLER.principal.actor, "w1", token)


def completion(**output):
    files = wire.JobArtifacts(files=[wire.FileArtifact(name="a", content="YQ==")])
    return wire.Completion(status="completed", exit_code=0, output=wire.JobOutput(**output), artifacts=files)


async def test_completions_that_race_leave_only_the_blobs_of_the_one_that_won(log, jobs, claimed):
    ended = await asyncio.gather(*(jobs.complete(CALLER, *claimed, completion()) for _ in range(3)))
    [winner] = {artifact.blob for job in ended for artifact in job.result.artifacts}
    assert await blob_names(log) == {winner.name}
    assert await log.blobs.get(winner) == b"a"


async def test_a_completion_that_is_invalid_or_late_leaves_no_blob(log, jobs, claimed):
    with pytest.raises(ApiError, match="not base64"):
        await jobs.complete(CALLER, *claimed, completion(stdout="?", encoding="base64"))
    await log.workloads.execute("acme", "W", ORIGIN, lambda job: job.lose(1, "its lease expired", 0))
    with pytest.raises(Refused):
        await jobs.complete(CALLER, *claimed, completion())
    assert await blob_names(log) == set()


async def test_an_attempt_that_was_fenced_off_leaves_no_artifact(log, directory):
    program = Program(code="echo left >out/a; echo ready; sleep 60")
    offered = await log.workloads.create("acme", "W", ORIGIN, replace(submitted(runtime="bash"), program=program))
    settings = Settings(cache_dir=str(directory / "cache"), backends="jail", pool_mb=0)
    async with open_engine(settings, directory) as engine:
        attempt = WorkloadAttempt(log, engine.runner, "n1", offered, None)
        running = asyncio.create_task(attempt.run())
        async with asyncio.timeout(60):
            while not await log.output.last_sequence("acme", "W"):
                await asyncio.sleep(0.01)
        await log.workloads.execute("acme", "W", ORIGIN, lambda job: job.lose(1, "its lease expired", 0))
        await attempt.recheck()
        await running
    stream = await log.client.jetstream().stream_info(log.blobs.stream.name)
    assert stream.state.last_seq > 0, "the artifact was never stored"
    assert stream.state.messages == 0
