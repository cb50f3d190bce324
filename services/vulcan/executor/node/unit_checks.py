"""Explains what a systemd unit's settings cost the executor that runs in it, and how to change them."""

from contextlib import suppress

from vulcan.executor.node import systemd
from vulcan.executor.node.cgroups import Cgroups
from vulcan.executor.node.systemd import Unit
from vulcan.guest.cgroup import CONTROLLERS
from vulcan.server.binaries import Broken

_DELEGATE_TO_USERS = (
    "systemd before 252 gives users no cpu controller. Run `sudo systemctl edit user@.service`, "
    "add `Delegate=pids memory cpu` under [Service], and log in again"
)


def problems(unit: Unit) -> list[str]:
    """Return what is wrong with a service that runs an executor, each with its remedy."""
    found = []
    if not unit.is_delegated:
        consequence = "so its machines get a scope beside it if they can, and otherwise no cgroups"
        found.append(f"{unit.name} is not delegated, {consequence}. {unit.remedy('Delegate=yes')}")
    elif unit.stops_after_oom:
        found.append(_stops_after_oom(unit))
    if unit.signals_every_process:
        found.append(_signals_every_process(unit))
    return found


async def why_controllers_lack(cgroups: Cgroups) -> str:
    """Say why the executor's cgroups lack some controllers, and what would help. Return "" if they lack none."""
    lacking = [name for name in CONTROLLERS if name not in cgroups.controllers]
    if not lacking:
        return ""
    unit = await _own_unit()
    if unit and unit.is_delegated and unit.stops_after_oom:
        return _stops_after_oom(unit)
    cause = f"this process's cgroup is not given {' or '.join(lacking)}"
    if "memory" in lacking:
        return f"{cause}. The kernel may need the option cgroup_enable=memory, or the unit Delegate=yes"
    is_of_user = cgroups.scope.of_user if cgroups.scope else unit and unit.of_user
    return f"{cause}. {_DELEGATE_TO_USERS}" if is_of_user else cause


async def lost_grace(cgroups: Cgroups | None) -> str:
    """Say so, with the remedy, if stopping this process's unit would signal the programs too. Otherwise return ""."""
    if cgroups and cgroups.scope:
        return ""
    unit = await _own_unit()
    return _signals_every_process(unit) if unit and unit.signals_every_process else ""


def _stops_after_oom(unit: Unit) -> str:
    cause = f"systemd would stop {unit.name} when one program runs out of memory, so a watchdog limits memory"
    return f"{cause}. {unit.remedy('OOMPolicy=continue')}"


def _signals_every_process(unit: Unit) -> str:
    cause = f"stopping {unit.name} signals all of its processes at once, which takes away their time of grace"
    return f"{cause}. {unit.remedy('KillMode=mixed')}"


async def _own_unit() -> Unit | None:
    with suppress(Broken):
        return await systemd.unit_of()
    return None
