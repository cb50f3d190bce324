"""The command that sends input to a workload whose stdin is open.

A write is recorded first, and the node that runs the workload is then told to look. So a write needs no running
attempt, and may go through any API node.
"""

import hashlib
from functools import partial

from msgspec.structs import replace

from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Caller
from vulcan_events.aggregate import Refused
from vulcan_events.content import to_content
from vulcan_events.live_input import MAX_WRITES, InputSent
from vulcan_events.log import Log
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.blobs import sha256_of
from vulcan_events.log.dispatch import InputArrived, Name
from vulcan_events.workload import Workload

_INLINE_BYTES = 4 << 10
_MAX_CACHED_STATES = 1024
_REQUEST_HASH_CHARACTERS = 32


class LiveInputs:
    """Records the writes to workloads' stdin. Those of one workload may add up to `max_bytes`."""

    def __init__(self, log: Log, max_bytes: int) -> None:
        self._log = log
        self._max_bytes = max_bytes
        # Without the states that were last seen, each write would read all the writes before it. The oldest is first.
        self._states: dict[tuple[str, str], Versioned[Workload]] = {}

    async def send(self, caller: Caller, workload_id: str, data: bytes, *, close: bool, key: str | None) -> Workload:
        """Append to a workload's stdin, and with `close` end it. A repeat under the same `key` adds nothing."""
        sent = InputSent(closes=close, request_hash=await _request_hash(key, data, close=close))
        current = await self._load(caller.tenant, workload_id)
        # This is asked before the data is stored, and again if another write gets in between.
        if not self._is_to_be_added(current.state, sent, len(data)):
            return current.state
        async with self._log.blobs.discarding_if_refused() as blobs:
            if len(data) <= _INLINE_BYTES:
                sent = replace(sent, data=to_content(data))
            else:
                blobs.append(await self._log.blobs.put(caller.tenant, data))
                sent = replace(sent, blob=blobs[0])
            decide = partial(self._decide, sent)
            written = await self._log.workloads.execute(
                caller.tenant, workload_id, caller.origin, decide, known=current
            )
        self._remember(written)
        workload = written.state
        if workload.claimed:
            await self._log.dispatch.send(workload.node_id, InputArrived(Name.of(workload)))
        return workload

    def _decide(self, sent: InputSent, workload: Workload) -> InputSent | None:
        return sent if self._is_to_be_added(workload, sent, sent.size_bytes) else None

    def _is_to_be_added(self, workload: Workload, sent: InputSent, size_bytes: int) -> bool:
        """Return False for a write that would change nothing, and refuse one that the workload cannot take."""
        so_far = workload.live_input
        if so_far is None:
            raise Refused('the workload takes no more input, since it was not submitted with "stdin": "open"')
        if sent.request_hash in so_far.request_hashes:
            return False
        if not size_bytes:
            return sent.closes and workload.takes_input
        if workload.finished:
            raise Refused(f"the workload is already {workload.status}")
        if so_far.closed:
            raise Refused("the workload's stdin has been closed")
        if so_far.size_bytes + size_bytes > self._max_bytes:
            raise ApiError(413, f"a workload's live input may have at most {self._max_bytes} bytes in all")
        if so_far.writes >= MAX_WRITES:
            raise ApiError(413, f"a workload's live input may come in at most {MAX_WRITES} requests")
        return True

    async def _load(self, tenant: str, workload_id: str) -> Versioned[Workload]:
        if known := self._states.get((tenant, workload_id)):
            current = await self._log.workloads.refresh(tenant, workload_id, known)
        else:
            current = await self._log.workloads.load(tenant, workload_id)
        self._remember(current)
        return current

    def _remember(self, latest: Versioned[Workload]) -> None:
        name = (latest.state.tenant, latest.state.id)
        self._states.pop(name, None)
        if latest.state.takes_input:
            self._states[name] = latest
        if len(self._states) > _MAX_CACHED_STATES:
            del self._states[next(iter(self._states))]


async def _request_hash(key: str | None, data: bytes, *, close: bool) -> str:
    """Return what is equal for a request and its repeat, or "" if the request has no idempotency key."""
    if key is None:
        return ""
    described = f"{key}\n{close}\n{await sha256_of(data)}"
    return hashlib.sha256(described.encode()).hexdigest()[:_REQUEST_HASH_CHARACTERS]
