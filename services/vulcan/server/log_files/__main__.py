"""The process that `find_damage` starts. It prints what it finds as JSON."""

import sys
from pathlib import Path

import msgspec

from vulcan.server.log_files.damage import IN_USE
from vulcan.server.log_files.streams import StreamFiles

directory, recheck_s, state = sys.argv[1:]
found = StreamFiles(Path(directory)).check(float(recheck_s), in_use=state == IN_USE)
sys.stdout.buffer.write(msgspec.json.encode(found))
