"""Measures how long the event loop keeps ready work waiting."""

import asyncio
import logging
import time

from vulcan.telemetry import metrics

_TICK_S = 0.05
_WORTH_A_WARNING_S = 1

logger = logging.getLogger(__name__)
_lag = metrics.histogram("vulcan_event_loop_lag_seconds", "How late the event loop ran a timer that was due.")


async def measure() -> None:
    """Set a short timer again and again, and record how late each one fires."""
    while True:
        due_at = time.monotonic() + _TICK_S
        await asyncio.sleep(_TICK_S)
        lag_s = max(0, time.monotonic() - due_at)
        _lag.observe(lag_s)
        if lag_s > _WORTH_A_WARNING_S:
            logger.warning("the event loop stalled", extra={"seconds": round(lag_s, 3)})
