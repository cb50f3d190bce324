"""Sandboxes as the node that runs them sees them.

The API and the executor meet here. An executor serves the routes of its own sandboxes, so that files and proxied bytes
pass through no other node. Those routes reach the executor as a `LocalExecutor`, and get a `LiveSandbox` from it.
"""

from vulcan.sandbox.errors import BadSyntax, CannotStart, NoRoom, OverQuota
from vulcan.sandbox.execs import TooManyExecs
from vulcan.sandbox.live import LiveSandbox
from vulcan.sandbox.local_executor import LocalExecutor, Snippet

__all__ = [
    "BadSyntax",
    "CannotStart",
    "LiveSandbox",
    "LocalExecutor",
    "NoRoom",
    "OverQuota",
    "Snippet",
    "TooManyExecs",
]
