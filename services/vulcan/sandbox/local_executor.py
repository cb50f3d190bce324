"""What the API may ask of the executor in its own process."""

from collections.abc import Callable
from typing import Protocol

from msgspec import Struct

from vulcan.buffering.spool import Payload
from vulcan.machine import Command, Machine
from vulcan.sandbox.live import LiveSandbox
from vulcan_events.envelope import Origin
from vulcan_events.node import Needs, Shortage
from vulcan_events.sandbox import Sandbox


class Snippet(Struct, frozen=True, kw_only=True):
    """The file and the commands with which a sandbox runs a piece of code."""

    # The file's name is unique, and its directory is left to the caller.
    name: str
    content: Payload
    # This returns the command that runs the file, given its path.
    run: Callable[[str], Command]
    # Source belongs in the working directory, since it imports from beside itself. A binary does not.
    is_source: bool = True
    # Each check compiles the code in one way that it may be meant, and runs none of it. The code has a syntax error if
    # they all fail.
    checks: tuple[Command, ...] = ()
    # The code could have effects before its interpreter comes upon a syntax error, as a shell script can.
    reads_as_it_goes: bool = False


class LocalExecutor(Protocol):
    """The executor of this process, as the routes for its sandboxes and ports see it."""

    @property
    def node_id(self) -> str: ...

    def shortage(self, tenant: str, needs: Needs) -> Shortage | None:
        """Return what this node lacks for one more sandbox of the tenant, or None if it has room.

        The node works out the sandbox's memory itself.
        """

    async def create_sandbox(
        self, tenant: str, origin: Origin, needs: Needs, ttl_s: int, *, has_quota: bool
    ) -> LiveSandbox:
        """Start a sandbox on this node and record it. Raise NoRoom, OverQuota or CannotStart if that cannot be done."""

    def sandbox(self, sandbox_id: str) -> LiveSandbox | None:
        """Return the sandbox with this id, if it runs on this node."""

    async def snippet(self, sandbox: Sandbox, language: str, code: str) -> Snippet:
        """Return how the sandbox is to run this code.

        Raise BadSyntax if a compiler has refused the code, and CannotStart if the sandbox cannot run it.
        """

    def service_port(self, tenant: str, service_id: str) -> tuple[Machine, int] | None:
        """Return the machine and the port of a service, if it runs on this node and has declared a port."""
