"""The description of a machine that a backend is asked to start."""

from msgspec import Struct

from vulcan.guest import layout
from vulcan_events.program import Limits


class MachineSpec(Struct, frozen=True, kw_only=True):
    """All that is fixed when a machine starts. Machines of equal specs are interchangeable."""

    cpus: int
    mem_mb: int
    processes: int
    disk_mb: int
    # The command of the standby: a process that is started with the machine, and waits there for its program.
    standby: tuple[str, ...] = ()
    has_deep_stack: bool = False
    # These three name directories of the store that the machine gets, read-only. An image becomes its root.
    environment: str = ""
    library_cache: str = ""
    image: str = ""
    # This is the `User` of the image's configuration, such as "app" or "77:88".
    image_user: str = ""
    # A machine that is needed at once does not copy its standby's pages ahead of the run. That would shorten the run
    # by less than the copying takes.
    hurried: bool = False

    @classmethod
    def within(cls, limits: Limits) -> "MachineSpec":
        """Return the spec of a plain machine that has these limits."""
        return cls(cpus=limits.cpus, mem_mb=limits.mem_mb, processes=limits.processes, disk_mb=limits.disk_mb)

    def attached(self) -> dict[str, str]:
        """Return the directories of the store that the machine gets, by their paths inside the machine."""
        places = {
            layout.ENVIRONMENT: self.environment,
            layout.LIBRARY_CACHE: self.library_cache,
            layout.IMAGE: self.image,
        }
        return {inside: stored for inside, stored in places.items() if stored}
