"""What one tenant may use. The aggregate's id is the tenant's name."""

from typing import ClassVar

from msgspec import Struct
from msgspec.structs import asdict, replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Count
from vulcan_events.envelope import Event, Fact
from vulcan_events.node import Use


class Quota(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A tenant's limits. One that is not set is left to the operator's default, and without that there is no limit."""

    running: Count | None = None
    queued: Count | None = None
    cpus: Count | None = None
    mem_mb: Count | None = None
    requests_per_minute: Count | None = None

    @property
    def limits_running(self) -> bool:
        """Whether any limit applies to running work."""
        return self.running is not None or self.cpus is not None or self.mem_mb is not None

    def over(self, defaults: "Quota") -> "Quota":
        """Return this quota, with the limits that it does not set taken from `defaults`."""
        own_limits = {name: value for name, value in asdict(self).items() if value is not None}
        return replace(defaults, **own_limits)

    def exceeded_by(self, use: Use) -> str:
        """Return the first limit that `use` is above, in words such as "4 CPUs", or "" if it is within them all."""
        if self.running is not None and use.running > self.running:
            return f"{self.running} running"
        if self.cpus is not None and use.cpus > self.cpus:
            return f"{self.cpus} CPUs"
        if self.mem_mb is not None and use.mem_mb > self.mem_mb:
            return f"{self.mem_mb} MB"
        return ""


class Set(Fact, frozen=True):
    """All of a tenant's own limits have been replaced."""

    type: ClassVar[str] = "quota.set"
    quota: Quota


def evolve(_: Quota | None, __: Event, fact: Fact) -> Quota:
    """Return the quota that a fact sets, or raise Refused if it is another fact."""
    if not isinstance(fact, Set):
        raise Refused(f"{fact.type} cannot happen to a quota")
    return fact.quota


KIND = Kind("quota", evolve)
