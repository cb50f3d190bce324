"""Every kind of aggregate. Importing this makes all their facts readable."""

from typing import Any

from vulcan_events import key, quota, workload
from vulcan_events.aggregate import Kind

_ALL: tuple[Kind[Any], ...] = (workload.KIND, key.KIND, quota.KIND)
KINDS = {kind.name: kind for kind in _ALL}
