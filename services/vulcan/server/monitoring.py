"""What a server process reports about its log and its views: readiness checks and gauges. It also exports spans."""

import logging
import os
from collections.abc import Awaitable, Callable, Set
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import get_args

from vulcan.api.faces.probes import Probes
from vulcan.server import extras
from vulcan.telemetry import metrics
from vulcan_events import passed_over
from vulcan_events.log import Log
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.checkpoints import Checkpoint
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.views import Views

_OTLP_VARIABLES = ("OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")

logger = logging.getLogger(__name__)
_lag = metrics.gauge("vulcan_projection_lag_messages", "Messages in the log that the views lack.", "stream")
_passed_over = metrics.gauge("vulcan_events_passed_over", "How often this process could not use an event.", "reason")
_not_in_views = metrics.gauge("vulcan_views_passed_over_events", "Events that the views were built without.", "reason")


def exporting_spans(roles: Set[str]) -> AbstractContextManager[None]:
    """Return a context in which spans are exported, if OpenTelemetry's variables name a collector."""
    if not any(os.environ.get(name) for name in _OTLP_VARIABLES):
        return nullcontext()
    try:
        from vulcan.telemetry import otel
    except ImportError:
        logger.warning(f"spans are not exported: {extras.advice('otel')}")
        return nullcontext()
    return otel.exporting(roles)


def report_on_log(probes: Probes, log: Log) -> None:
    """Make readiness depend on the log, and publish how many events this process has passed over."""
    probes.checks["log"] = partial(_check_log, log)
    for reason in get_args(passed_over.Reason):
        _passed_over.labels(reason).set_function(partial(_count_passed_over, reason))


def report_on_views(probes: Probes, log: Log, views: Views) -> None:
    """Make readiness depend on the views, and measure what they lack whenever the metrics are read."""
    probes.checks["views"] = partial(_check_views, views)
    probes.gauges.append(partial(_measure_lags, log, views))
    probes.gauges.append(partial(_measure_omissions, views))


async def _check_log(log: Log) -> None:
    await log.events.head()


async def _check_views(views: Views) -> None:
    # This shows that the database answers, even if the views are known to be current.
    await views.events_applied.reload()
    # The log has a check of its own.
    with suppress(LogUnavailable):
        await views.current()


def _count_passed_over(reason: passed_over.Reason) -> int:
    return passed_over.counts[reason]


async def _measure_lags(log: Log, views: Views) -> None:
    await _measure_lag("events", log.events.head, views.events_applied)
    await _measure_lag("output", log.output.head, views.output_applied)


async def _measure_lag(stream: str, read_head: Callable[[], Awaitable[int]], checkpoint: Checkpoint) -> None:
    head = await read_head()
    # While the database is away, the lag is measured from the checkpoint that was last known.
    with suppress(ViewsUnavailable):
        await checkpoint.reload()
    _lag.labels(stream).set(max(0, head - checkpoint.sequence))


async def _measure_omissions(views: Views) -> None:
    counts = await views.omissions.count()
    for reason in get_args(passed_over.Reason):
        _not_in_views.labels(reason).set(counts.get(reason, 0))
