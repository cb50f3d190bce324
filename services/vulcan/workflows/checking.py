"""Checks a definition whole before anything is recorded.

The definition is first expanded into a *trial*: a workflow with the id 0 that is in no log. If that passes every check,
its records become a `CheckedDefinition`. Once the real workflow has an id, they are renumbered and written to it in one
change.
"""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from msgspec.structs import replace

from vulcan.server.settings import Settings
from vulcan.workflows import programs
from vulcan.workflows.definition import BadDefinition, Definition
from vulcan.workflows.expansion import Expansion
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.node import Needs
from vulcan_events.program import Limits
from vulcan_events.workflow import Workflow, facts, graph, records
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import IDS_PER_WORKFLOW, RECORDS, Record
from vulcan_events.workflow.sizes import Bounds
from vulcan_events.workflow.statuses import JobStatus


def expand(definition: Definition, bounds: Bounds, steps: float = math.inf) -> tuple[Workflow, dict[int, bytes]]:
    """Return a definition as a workflow that is in no log, and the contents of its files by id.

    This empties the definition. It raises BadDefinition, or OutOfSteps.
    """
    settings = records.Settings(name=definition.name, description=definition.description, user=definition.user or "")
    header = facts.Header(settings=settings, owner="")
    trial = Workflow(tenant="", workflow_id=0, header=header, created_at=datetime.now(UTC))
    change, contents = _drafted(definition, Draft(trial, bounds, steps))
    trial.apply(change)
    return trial, contents


def _drafted(definition: Definition, draft: Draft) -> tuple[facts.Edited, dict[int, bytes]]:
    """Return the definition as a change. The draft and the indexes of names are freed before that is applied."""
    try:
        records.require_shallow(definition.user_data)
        expansion = Expansion(definition, draft)
        expansion.write()
    except (ValueError, RecursionError) as error:
        raise BadDefinition(str(error)) from None
    return draft.fact(facts.Edited) or facts.Edited(), expansion.contents


def missing_inputs(trial: Workflow) -> list[records.File]:
    """Return the files that have no content, and that no job writes."""
    files = trial.records["files"].values()
    return [each for each in files if each.content is None and each.id not in trial.links.producers]


class CheckedDefinition:
    """A definition that has been checked whole, and waits for the id of its workflow."""

    def __init__(self, definition: Definition, settings: Settings, steps: float = math.inf) -> None:
        """Check everything but the routing, which needs the nodes. Raises BadDefinition, or OutOfSteps."""
        trial, self.contents = expand(definition, settings.workflow_bounds, steps)
        _require_sources(trial)
        _require_no_cycle(trial)
        self.settings = trial.header.settings
        self.max_parallel = definition.max_parallel
        self.machines = _machines(trial, settings)
        self._records: dict[str, list[Any]] = {kind: list(by_id.values()) for kind, by_id in trial.records.items()}
        # These are in the order of the jobs.
        self._statuses: list[JobStatus] = ["blocked" if trial.waiting[each] else "ready" for each in trial.jobs]
        self._last_id = trial.last_id

    def renumber(self, workflow_id: int, stored: Mapping[int, Blob]) -> None:
        """Give the records the ids of their workflow, and the files their stored contents. Call it only once."""
        first = workflow_id * IDS_PER_WORKFLOW
        # Looking the ids up in a list makes all references to a record share one object.
        new_ids = list(range(first, first + self._last_id + 1))
        for kind, of_kind in self._records.items():
            for position, record in enumerate(of_kind):
                changes = _renumbered_fields(kind, record, new_ids)
                if record.id in stored:
                    changes["content"] = stored[record.id]
                of_kind[position] = replace(record, **changes)

    def write_to(self, draft: Draft, *, runs: bool) -> None:
        """Write the renumbered records to the draft of an empty, hidden workflow, and let that be seen."""
        for kind, of_kind in self._records.items():
            draft.put[kind] = {record.id: record for record in of_kind}
        draft.statuses = dict(zip(draft.put["jobs"], self._statuses, strict=True))
        conducted = self.max_parallel if runs else 0
        draft.update_header(conducted=conducted, has_started=True, is_hidden=False)


def _renumbered_fields(kind: str, record: Record, new_ids: list[int]) -> dict[str, object]:
    """Return the new values of a record's id and of its references."""
    fields: dict[str, object] = {"id": new_ids[record.id]}
    for field in RECORDS[kind].references:
        reference = getattr(record, field)
        if not reference:
            continue
        if isinstance(reference, tuple):
            fields[field] = tuple(map(new_ids.__getitem__, reference))
        else:
            fields[field] = new_ids[reference]
    return fields


def _require_sources(trial: Workflow) -> None:
    for file in missing_inputs(trial):
        if readers := trial.links.consumers.get(file.id):
            reader = trial.jobs[readers[0]].name
            raise BadDefinition(f"job {reader!r}: input_files: {file.name!r} has no content, and no job writes it")


def _require_no_cycle(trial: Workflow) -> None:
    try:
        graph.in_order(trial)
    except Refused as error:
        raise BadDefinition(str(error)) from None


def _machines(trial: Workflow, settings: Settings) -> dict[tuple[Needs, Limits], str]:
    """Return each distinct machine that the jobs ask for, with the name of the first job that does."""
    machines: dict[tuple[Needs, Limits], str] = {}
    last_asked = None
    runtime = ""
    for job in trial.jobs.values():
        asked = (job.sandboxing, job.resource_requirements_id)
        try:
            # The jobs of a sweep mostly ask for the same, which is then checked only once.
            if asked != last_asked:
                needs, limits = programs.machine(trial, job, settings)
                machines.setdefault((needs, limits), job.name)
                last_asked = asked
                runtime = needs.runtime
            files = (trial.records["files"][each] for each in job.input_file_ids)
            programs.require_room_for_code(runtime, (file.path for file in files if file.content))
        except programs.CannotRun as error:
            raise BadDefinition(f"job {job.name!r}: {error}") from None
    return machines
