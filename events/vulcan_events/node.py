"""The node: an executor, with what it can run, how much, and a lease that it renews."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from vulcan_events.envelope import Token


class Capabilities(Struct, frozen=True, kw_only=True):
    """One backend of a node."""

    isolation: str
    name: str
    runtimes: tuple[str, ...]
    # How it isolates and limits on this node, for people.
    details: dict[str, str] = {}


class Node(Struct, frozen=True, kw_only=True):
    id: Token
    hostname: str
    version: str
    state: Literal["ready", "draining", "stopped"]
    slots: int
    backends: tuple[Capabilities, ...]
    started_at: datetime
    expires_at: datetime

    def offers(self, isolation: str, runtime: str) -> bool:
        return any(backend.isolation == isolation and runtime in backend.runtimes for backend in self.backends)

    def is_alive(self, now: datetime) -> bool:
        return self.state != "stopped" and now < self.expires_at

    def takes_work(self, now: datetime) -> bool:
        return self.state == "ready" and self.is_alive(now)
