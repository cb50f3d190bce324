#!/usr/bin/python3 -IS
"""A runtime for Docker that does what `writable-cgroups=true` does, which Debian 13's Docker is too old to know.

That option only takes `ro` off the cgroup mount in the container's specification. The rest is left to runc, as here.
"""

import json
import os
import sys

if "--bundle" in sys.argv:
    path = os.path.join(sys.argv[sys.argv.index("--bundle") + 1], "config.json")
    with open(path) as file:
        specification = json.load(file)
    for mount in specification["mounts"]:
        if mount["type"] == "cgroup":
            mount["options"].remove("ro")
    with open(path, "w") as file:
        json.dump(specification, file)
os.execvp("runc", ["runc", *sys.argv[1:]])
