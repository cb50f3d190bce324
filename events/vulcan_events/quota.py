"""What one tenant may use. The aggregate's id is the tenant's name."""

from typing import ClassVar

from msgspec import Struct
from msgspec.structs import asdict, replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Count
from vulcan_events.envelope import Event, Fact
from vulcan_events.node import Use


class Quota(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """None leaves a limit to the operator's default, and in the defaults it is no limit."""

    running: Count | None = None
    queued: Count | None = None
    cpus: Count | None = None
    mem_mb: Count | None = None
    requests_per_minute: Count | None = None

    @property
    def limits_running(self) -> bool:
        return (self.running, self.cpus, self.mem_mb) != (None, None, None)

    def over(self, defaults: "Quota") -> "Quota":
        return replace(defaults, **{name: value for name, value in asdict(self).items() if value is not None})

    def exceeded_by(self, use: Use) -> str:
        """The first limit that `use` is above, for people, or ""."""
        limits = (
            (use.running, self.running, "running"),
            (use.cpus, self.cpus, "CPUs"),
            (use.mem_mb, self.mem_mb, "MB"),
        )
        return next((f"{most} {unit}" for used, most, unit in limits if most is not None and used > most), "")


class Set(Fact, frozen=True):
    type: ClassVar[str] = "quota.set"
    quota: Quota


def evolve(_: Quota | None, __: Event, fact: Fact) -> Quota:
    if not isinstance(fact, Set):
        raise Refused(f"{fact.type} cannot happen to a quota")
    return fact.quota


KIND = Kind("quota", evolve)
