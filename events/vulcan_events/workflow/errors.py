"""The refusals of commands on workflows and groups that a face may want to tell apart from a plain `Refused`."""


class Missing(Exception):
    """The command or query names a record, a group or a share that does not exist."""


class Taken(Exception):
    """The name, membership or action that the command asks for has already been taken."""


class TooManyShares(Exception):
    """The workflow is already shared with as many groups as it can be."""
