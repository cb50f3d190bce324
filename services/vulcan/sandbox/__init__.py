"""Where an executor meets the routes that it serves itself, so that files and proxied bytes pass no other node."""

from collections.abc import Mapping
from typing import Protocol

from msgspec import Struct

from vulcan.buffering.spool import Payload
from vulcan.machine import Command, Machine
from vulcan.sandbox.live import LiveSandbox
from vulcan_events.envelope import Origin
from vulcan_events.node import Needs
from vulcan_events.sandbox import Sandbox

LANGUAGES = ("bash", "go", "node", "python")


class NoRoom(Exception):
    pass


class OverQuota(Exception):
    pass


class CannotStart(Exception):
    """What was asked for cannot be had here. The message says why."""


class BadSyntax(Exception):
    pass


class Snippet(Struct, frozen=True, kw_only=True):
    """How a sandbox runs a piece of code."""

    run: Command
    files: Mapping[str, Payload] = {}
    # Each compiles it in one way that it may be meant, and runs none of it. All fail where it has a syntax error.
    checks: tuple[Command, ...] = ()
    # Whether `run` could have effects before it comes upon such an error.
    reads_as_it_goes: bool = False


class LocalExecutor(Protocol):
    @property
    def node_id(self) -> str: ...

    def shortage(self, tenant: str, needs: Needs) -> str:
        """Return what this node lacks for one more sandbox of the tenant, or "". The node derives its memory."""

    async def create_sandbox(
        self, tenant: str, origin: Origin, needs: Needs, ttl_s: int, *, has_quota: bool
    ) -> LiveSandbox:
        """Raises NoRoom, OverQuota or CannotStart."""

    def sandbox(self, sandbox_id: str) -> LiveSandbox | None: ...

    async def snippet(self, sandbox: Sandbox, language: str, code: str) -> Snippet:
        """Raises BadSyntax where a compiler has refused it, or CannotStart."""

    def service_port(self, tenant: str, service_id: str) -> tuple[Machine, int] | None:
        """Of an instance that runs here and has declared one."""
