"""The first code of a machine, or of the warm parent that machines are forked from."""

import gc
import json
import os
import sys

from . import agent, linux, standby, zygote

# Kept so that forgetting them frees nothing: freeing would copy pages that are shared with the parent.
_forgotten: list[object] = []


def run(modules_at_start: set[str]) -> None:
    """Returns only in a process that is to run main.py."""
    settings = json.loads(os.environ.pop("GUEST_BOOT"))
    home = os.environ.pop("PYTHONPATH")
    if settings["wasm"]:
        from . import wasm

        standby.ENTRIES["wasm"] = wasm.Host().main
    sys.path.remove(home)
    gc.collect()
    gc.freeze()
    standby.INHERITED += linux.writable_regions()
    try:
        agent.Agent(zygote.serve(settings)).run()
    except standby.RunMain:
        # The user's json.py must win over the json that the agent imported.
        _forgotten.extend(sys.modules.pop(name) for name in set(sys.modules) - modules_at_start)
        _renew_main_module()
        return
    os._exit(0)


def _renew_main_module() -> None:
    """The old one is frozen: the program's globals would never be finalised, nor its open files flushed."""
    fresh = type(sys)("__main__")
    vars(fresh).update(vars(sys.modules["__main__"]))
    sys.modules["__main__"] = fresh
