"""The first code of a machine, or of the warm parent that machines are forked from."""

import gc
import json
import os
import site
import sys
from typing import Any

from . import agent, ending, linux, platforms, standby, zygote

# Kept so that forgetting them frees nothing: freeing would copy pages that are shared with the parent.
_forgotten: list[object] = []


def run(modules_at_start: set[str]) -> None:
    """Returns only in a process that is to run main.py."""
    settings = json.loads(os.environ.pop("GUEST_BOOT"))
    home = os.environ.pop("PYTHONPATH")
    if settings.get("wasm"):
        from . import wasm

        standby.ENTRIES["wasm"] = wasm.Host().main
    sys.path.remove(home)
    gc.collect()
    gc.freeze()
    standby.INHERITED += linux.writable_regions()
    try:
        agent.Agent(*_enter_machine(settings)).run()
    except standby.RunMain as run_main:
        # The user's json.py must win over the json that the agent imported.
        _forgotten.extend(sys.modules.pop(name) for name in set(sys.modules) - modules_at_start)
        _renew_main_module()
        for directory in run_main.args:
            site.addsitedir(directory)
        ending.hasten()
        return
    os._exit(0)


def _enter_machine(settings: dict[str, Any]) -> tuple[int, platforms.Platform]:
    """The link to the host, and the kind of machine."""
    if settings["platform"] == "gvisor":
        return os.dup(0), platforms.GVisor()
    if settings["platform"] == "microvm":
        return platforms.MicroVm.open_link(), platforms.MicroVm()
    return zygote.serve(settings), platforms.Platform()


def _renew_main_module() -> None:
    """The old one is frozen: the program's globals would never be finalised, nor its open files flushed."""
    fresh = type(sys)("__main__")
    vars(fresh).update(vars(sys.modules["__main__"]))
    sys.modules["__main__"] = fresh
