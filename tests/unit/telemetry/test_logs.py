import json
import os
import pty
import re
import subprocess
import sys

import pytest

LOGS = """
import logging, sys
from vulcan.telemetry import logs

logs.configure("info", sys.argv[1])
logger = logging.getLogger("vulcan")
logger.info("listening", extra={"url": "http://h:1", "dashboard": "http://h:1/ui/", "roles": [], "data_dir": "/d"})
logger.info("request", extra={"method": "GET", "path": "/\\x1b[2J", "status": 404, "duration_ms": 1.2})
logger.warning("machine lost", extra={"error": "two\\nlines", "request_id": "r"})
"""


def printed(log_format, *, on_terminal):
    ours, theirs = pty.openpty() if on_terminal else os.pipe()
    subprocess.run([sys.executable, "-c", LOGS, log_format], stdout=theirs, check=True)
    os.write(theirs, b"end\n")
    with open(ours) as reader:
        lines = [line.rstrip() for line in iter(reader.readline, "end\n")]
    os.close(theirs)
    return lines


@pytest.mark.parametrize(("log_format", "on_terminal"), [("auto", True), ("text", False)])
def test_people_get_readable_lines_that_cannot_steer_their_terminal(log_format, on_terminal):
    lines = [re.sub(r"^\d\d:\d\d:\d\d ", "", line) for line in printed(log_format, on_terminal=on_terminal)]
    assert lines[1:3] == ["Vulcan is listening at http://h:1", "  Dashboard  http://h:1/ui/"]
    assert lines[-2:] == [r"GET /\x1b[2J 404 in 1 ms", r"warning: machine lost  error=two\nlines"]


@pytest.mark.parametrize(("log_format", "on_terminal"), [("auto", False), ("json", True)])
def test_programs_get_json(log_format, on_terminal):
    messages = [json.loads(line)["msg"] for line in printed(log_format, on_terminal=on_terminal)]
    assert messages == ["listening", "request", "machine lost"]
