"""The least that a fresh jail costs: `python -S floor.py COUNT` forks twice, into new namespaces, prints and ends.

It has no mounts, cgroup, seccomp filter, agent or log.
"""

import ctypes
import os
import sys

_NAMESPACES = 0x10000000 | 0x20000000 | 0x40000000 | 0x08000000 | 0x04000000 | 0x00020000
unshare = ctypes.CDLL(None).unshare

for _ in range(int(sys.argv[1])):
    if not os.fork():
        if unshare(_NAMESPACES) == 0 and not os.fork():
            exec(compile("print(6*7, flush=True)", "main.py", "exec"))
            os._exit(0)
        os._exit(os.wait()[1])
    os.wait()
