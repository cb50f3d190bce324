"""What every request passes through before it is routed: `Observe`, then `OriginGuard`, then `StartupGate`."""

from vulcan.api.http.middleware.observe import Observe, note_failure
from vulcan.api.http.middleware.origin_guard import OriginGuard
from vulcan.api.http.middleware.startup_gate import StartupGate

__all__ = ["Observe", "OriginGuard", "StartupGate", "note_failure"]
