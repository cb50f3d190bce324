from tests.support.facts import ORIGIN, after, deployed
from vulcan.executor.attempts.service_output import ServiceOutput
from vulcan_events.content import to_bytes


async def test_a_service_is_told_how_much_of_its_output_was_dropped(log):
    output = ServiceOutput(log, after(deployed()), attempt=1)
    line = b"x" * 1023 + b"\n"
    # Nothing is sent meanwhile, as if the log were away. 2,048 of these lines may wait, and ten more may not.
    for _ in range(2048 + 10):
        output.write("stdout", line)
    await output.finish(ORIGIN)
    *_, last = [part async for _, each in log.output.read("acme", "svc-1", 0) for part in each.parts]
    assert last.stream == "stderr"
    assert b"10240 bytes of output were dropped" in to_bytes(last.data)
