"""The first code of a machine, or of the warm parent that machines are forked from.

The host passes its settings as JSON in GUEST_BOOT. `run` loads all the code that will be needed, freezes the heap so
that forks go on sharing its pages, enters the machine and runs the agent there.

The agent's own process never returns from `run`. A child of it that is to run main.py raises `RunMain`, which unwinds
the agent's stack to here. That child then removes the traces of this package, so that the program finds the interpreter
as a cold start would have left it.
"""

import gc
import json
import os
import site
import sys
from collections.abc import Iterable
from typing import Any

from . import agent, ending, linux, platforms, standby, warm_parent

# The modules that a program must not see are put here, so that hiding them frees nothing. Freeing them would copy
# pages that are shared with the parent.
_hidden_modules: list[object] = []


def run(modules_at_start: set[str]) -> None:
    """Run the agent. Return only in a process that is to run main.py."""
    settings = json.loads(os.environ.pop("GUEST_BOOT"))
    home = os.environ.pop("PYTHONPATH")
    if settings.get("engine") == "wasm":
        from . import wasm

        standby.ENTRIES["wasm"] = wasm.Host().main
    sys.path.remove(home)
    gc.collect()
    gc.freeze()
    standby.INHERITED_REGIONS += linux.writable_regions()
    try:
        link, platform = _enter_machine(settings)
        agent.Agent(link, platform).run()
    except standby.RunMain as run_main:
        _prepare_interpreter(modules_at_start, package_directories=run_main.args)
        return
    os._exit(0)


def _enter_machine(settings: dict[str, Any]) -> tuple[int, platforms.Platform]:
    """Return the descriptor of the link to the host, and the kind of machine that this process is in."""
    if settings["platform"] == "gvisor":
        return os.dup(0), platforms.GVisor()
    if settings["platform"] == "microvm":
        return platforms.MicroVm.open_link(), platforms.MicroVm()
    return warm_parent.serve(settings), platforms.Platform()


def _prepare_interpreter(modules_at_start: set[str], package_directories: Iterable[str]) -> None:
    """Leave the interpreter as a program expects to find it."""
    # The user's json.py must win over the json that the agent imported.
    for name in set(sys.modules) - modules_at_start:
        _hidden_modules.append(sys.modules.pop(name))
    _renew_main_module()
    for directory in package_directories:
        site.addsitedir(directory)
    ending.hasten()


def _renew_main_module() -> None:
    """Replace `__main__` with a copy that is not frozen.

    In the frozen one, the program's globals would never be finalised, nor its open files flushed.
    """
    module_type = type(sys)
    fresh = module_type("__main__")
    vars(fresh).update(vars(sys.modules["__main__"]))
    sys.modules["__main__"] = fresh
