"""The projector role: everything that the leading projector of a database does."""

from collections.abc import Coroutine
from typing import Any

from vulcan_events.log import Log
from vulcan_projections import healing, retention
from vulcan_projections.projector import Projector
from vulcan_projections.relay import Relay
from vulcan_projections.views import Views


def duties(log: Log, views: Views, relay: Relay) -> list[Coroutine[Any, Any, None]]:
    """Return the coroutines to run together for as long as this process leads. None of them ends by itself."""
    projector = Projector(log, views, relay)
    return [
        projector.project_events(),
        projector.project_output(),
        projector.expire_output(),
        relay.answer_readers(),
        healing.keep_healing(log, views),
        retention.keep_expiring_blobs(log, views),
    ]
