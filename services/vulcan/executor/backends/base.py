"""What a backend is."""

from typing import Protocol

from vulcan.executor.machine import Machine, MachineSpec
from vulcan_events.node import Capabilities


class Backend(Protocol):
    """Opened by an async context manager that raises Missing, saying what to do, unless it really works."""

    capabilities: Capabilities

    async def start(self, spec: MachineSpec) -> Machine:
        """A machine that nothing has run in. Raises MachineLost where none can be started."""

    def idle_mb(self, spec: MachineSpec) -> int:
        """About how much memory such a machine takes while it waits in the pool."""
