"""Every kind of aggregate, by name. Importing this module registers all their facts, so that events can be decoded."""

from typing import Any

from vulcan_events import groups, key, quota, repairs, sandbox, service, service_log, upload, workflow, workload
from vulcan_events.aggregate import Kind

_ALL: tuple[Kind[Any], ...] = (
    workload.KIND,
    sandbox.KIND,
    service.KIND,
    service_log.KIND,
    workflow.KIND,
    groups.KIND,
    key.KIND,
    quota.KIND,
    repairs.KIND,
    upload.KIND,
)
KINDS = {kind.name: kind for kind in _ALL}
