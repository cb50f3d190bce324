"""A program that was written against a release keeps working."""

from pathlib import Path

import pytest

from tests.release import surface
from tests.release.compatibility import breaks
from tests.release.recordings import recordings
from tests.support.server import VULCAN

MCP_TOOLS = (
    "create_sandbox",
    "destroy_sandbox",
    "exec",
    "list_files",
    "port_url",
    "read_file",
    "run_code",
    "write_file",
)
# These changes were made on purpose. Each is a line that the comparison prints, under a comment that says why.
DELIBERATE = {
    "56bef58": {
        # The default is now worked out: a tenant still gets 64, and the node has room for a second tenant.
        "settings: VULCAN_MAX_LIVE_SERVICES had the default 64 and now has null",
        # An unknown argument was dropped without a word, so a call could succeed at what it had not asked for.
        *(f"MCP tool {name} now refuses unknown fields" for name in MCP_TOOLS),
    },
}


@pytest.fixture(scope="module")
def today(scratch):
    with scratch() as directory:
        return surface.describe(Path(VULCAN), directory)


@pytest.mark.parametrize("recording", recordings(), ids=lambda each: each.name)
def test_nothing_public_was_removed_or_changed(recording, today):
    deliberate = DELIBERATE.get(recording.name, set())
    found = [line for line in breaks(recording.read_surface(), today) if line not in deliberate]
    assert not found, "\n".join([f"These changes break programs written against {recording.name}:", *found])
