"""The reasons for which a node refuses to create a sandbox, or to run something in one."""


class NoRoom(Exception):
    """The node has no room for another sandbox."""


class OverQuota(Exception):
    """Another sandbox would exceed the tenant's quota."""


class CannotStart(Exception):
    """What was asked for cannot be had on this node. The message says why."""


class BadSyntax(Exception):
    """A compiler has refused a piece of code. The message is the compiler's."""
