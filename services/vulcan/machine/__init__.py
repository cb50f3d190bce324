"""The host's one interface to an isolated machine, whichever backend started it.

A backend starts a `Machine` from a `MachineSpec`. The host then runs a `Command` in it and gets an `Exit`, moves files,
connects to ports, and at last destroys it. All of that travels over the link (`link.py`) to the agent in the machine.
"""

from vulcan.machine.commands import Activity, Command, Exit, Limit, LiveStdin, Usage
from vulcan.machine.handle import OUTPUT_PIECE_BYTES, UNLIMITED, Confinement, Machine
from vulcan.machine.link import GuestError, MachineLost
from vulcan.machine.spec import MachineSpec

__all__ = [
    "OUTPUT_PIECE_BYTES",
    "UNLIMITED",
    "Activity",
    "Command",
    "Confinement",
    "Exit",
    "GuestError",
    "Limit",
    "LiveStdin",
    "Machine",
    "MachineLost",
    "MachineSpec",
    "Usage",
]
