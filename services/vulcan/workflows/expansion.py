"""Turns a definition into records: it sweeps the entries out, and puts ids in place of names.

All entries are counted and weighed first, so a definition that is too large is refused before any is made.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import msgspec
from msgspec.structs import asdict

from vulcan.workflows import programs, sweeps
from vulcan.workflows.definition import (
    BadDefinition,
    DataEntry,
    Definition,
    Entry,
    FileEntry,
    HandlerEntry,
    JobEntry,
    RequirementsEntry,
    SweepFields,
)
from vulcan.workflows.names import Names
from vulcan.workflows.sweeps import Sweep
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob, to_bytes
from vulcan_events.workflow import records, sizes
from vulcan_events.workflow.draft import Draft

E = TypeVar("E", bound=Entry)
# By kind of record: what an error calls it, and the shape of its entries.
_KINDS: dict[str, tuple[str, type[Entry]]] = {
    "files": ("file", FileEntry),
    "user_data": ("user data", DataEntry),
    "resource_requirements": ("resource requirements", RequirementsEntry),
    "failure_handlers": ("failure handler", HandlerEntry),
    "jobs": ("job", JobEntry),
}
# It weighs what the real one will.
_NOT_STORED_YET = Blob("-" * 64, 0, "-" * 64)
_WEIGHT_PER_STEP = 10


class Expansion:
    """Writes a definition to a draft. It empties the definition as it goes, so that both are not held at once."""

    def __init__(self, definition: Definition, draft: Draft) -> None:
        self._definition = definition
        self._draft = draft
        self._names = {kind: Names(draft) for kind in _KINDS}
        self._recovering: set[str] = set()
        self._sandboxing = records.Sandboxing()
        # By the id of the file.
        self.contents: dict[int, bytes] = {}
        try:
            self._shared = sweeps.parse_parameters(definition.parameters, draft.bounds)
        except (ValueError, Refused) as error:
            raise BadDefinition(str(error)[:500]) from None
        self._places = {name: place for place, name in enumerate(self._shared)}

    def write(self) -> None:
        """Raises BadDefinition."""
        self._require_room()
        self._write_each("files", FileEntry, self._write_file)
        self._write_each("user_data", DataEntry, self._write_data)
        self._write_each("resource_requirements", RequirementsEntry, self._write_requirements)
        self._write_each("failure_handlers", HandlerEntry, self._write_handler)
        # A job may depend on one that comes later, so all get their ids first.
        self._name_jobs()
        self._write_each("jobs", JobEntry, self._write_job)

    def _require_room(self) -> None:
        weight = 0
        for kind in _KINDS:
            count = 0
            for position, template in enumerate(getattr(self._definition, kind), 1):
                with _naming(kind, position, template):
                    fields = _own_fields(template)
                    sweep = self._sweep(template, fields)
                    count += sweep.count
                    if count > sweeps.MAX_ENTRIES:
                        raise ValueError(f"there are more than {sweeps.MAX_ENTRIES}")
                    each = sizes.RECORD_BYTES + sizes.weigh_text(msgspec.json.encode(fields))
                    weight += sweep.count * each + 2 * sweep.filled_characters
                    self._draft.bounds.require_bytes(weight)
        self._draft.spend(weight // _WEIGHT_PER_STEP)

    def _sweep(self, template: dict[str, Any], fields: dict[str, Any]) -> Sweep:
        """A shared parameter is swept where an entry's name has it. One with a single value is filled in everywhere."""
        how, name = msgspec.convert(template, SweepFields), template.get("name")
        if unknown := [each for each in how.use_parameters if each not in self._shared]:
            raise ValueError(f"use_parameters: the workflow has no parameter {min(unknown)!r}")
        named = sweeps.names_in(name) if isinstance(name, str) and self._shared else set()
        used = sorted(filter(self._shared.__contains__, named.union(how.use_parameters)), key=self._places.__getitem__)
        swept = {each: self._shared[each] for each in used}
        if how.parameters:
            swept |= sweeps.parse_parameters(how.parameters, self._draft.bounds)
        return Sweep(fields, swept, how.parameter_mode, self._shared)

    def _name_jobs(self) -> None:
        for position, template in enumerate(self._definition.jobs, 1):
            with _naming("jobs", position, template):
                only_name = {"name": template["name"]} if "name" in template else {}
                for each in self._sweep(template, only_name).entries(self._draft.bounds):
                    self._new_id("jobs", msgspec.convert(each, Entry).name)

    def _new_id(self, kind: str, name: str) -> int:
        ids = self._names[kind].ids
        if name in ids:
            raise ValueError(f"name: {name!r} is a duplicate")
        ids[name] = self._draft.new_id()
        return ids[name]

    def _write_each(self, kind: str, shape: type[E], write: Callable[[E], None]) -> None:
        templates: list[dict[str, Any]] = getattr(self._definition, kind)
        templates.reverse()
        for position in range(1, len(templates) + 1):
            template = templates.pop()
            with _naming(kind, position, template):
                for each in self._sweep(template, _own_fields(template)).entries(self._draft.bounds):
                    write(msgspec.convert(each, shape))

    def _write_file(self, entry: FileEntry) -> None:
        file_id = self._new_id("files", entry.name)
        try:
            path = programs.checked_path(entry.path or entry.name)
        except programs.CannotRun as error:
            raise BadDefinition(f"file {entry.name!r}: path: {error}") from None
        content = None
        if entry.content is not None:
            content, self.contents[file_id] = _NOT_STORED_YET, to_bytes(entry.content)
            self._draft.weight += len(self.contents[file_id])
        self._draft.keep("files", records.File(id=file_id, name=entry.name, path=path, content=content))

    def _write_data(self, entry: DataEntry) -> None:
        self._draft.keep("user_data", records.UserData(id=self._new_id("user_data", entry.name), **asdict(entry)))

    def _write_requirements(self, entry: RequirementsEntry) -> None:
        # They are parsed again for each job.
        entry.memory, entry.runtime = entry.memory.strip(), entry.runtime.strip()
        record = records.Requirements(id=self._new_id("resource_requirements", entry.name), **asdict(entry))
        record.check()
        self._draft.keep("resource_requirements", record)

    def _write_handler(self, entry: HandlerEntry) -> None:
        handler_id, rules = self._new_id("failure_handlers", entry.name), msgspec.json.encode(entry.rules).decode()
        self._draft.keep("failure_handlers", records.FailureHandler(id=handler_id, name=entry.name, rules=rules))
        if any(rule.recovery_script for rule in entry.rules):
            self._recovering.add(entry.name)

    def _write_job(self, entry: JobEntry) -> None:
        self._check(entry)
        # The jobs of a sweep mostly have the same, and then share one.
        if (sandboxing := _sandboxing(entry)) != self._sandboxing:
            self._sandboxing = sandboxing
        job = records.Job(
            id=self._names["jobs"].ids[entry.name],
            name=entry.name,
            command=entry.command or entry.code or "",
            priority=entry.priority,
            cancel_on_blocking_job_failure=entry.cancel_on_blocking_job_failure,
            depends_on_job_ids=self._named(entry, "depends_on", "jobs"),
            input_file_ids=self._named(entry, "input_files", "files"),
            output_file_ids=self._named(entry, "output_files", "files"),
            input_user_data_ids=self._named(entry, "input_user_data", "user_data"),
            output_user_data_ids=self._named(entry, "output_user_data", "user_data"),
            resource_requirements_id=self._one_named(entry, "resource_requirements", "resource_requirements"),
            failure_handler_id=self._one_named(entry, "failure_handler", "failure_handlers"),
            sandboxing=self._sandboxing,
        )
        self._draft.keep("jobs", job)

    def _check(self, entry: JobEntry) -> None:
        if (entry.command is None) == (entry.code is None):
            raise BadDefinition(f"job {entry.name!r}: command: give either that or `code`")
        if entry.command is not None and entry.runtime not in ("bash", "oci"):
            raise BadDefinition(f"job {entry.name!r}: command is a shell line; for {entry.runtime[:80]}, give `code`")
        if entry.command is None and entry.failure_handler in self._recovering:
            raise BadDefinition(f"job {entry.name!r}: failure_handler: a recovery_script needs a job with a `command`")

    def _one_named(self, entry: JobEntry, field: str, kind: str) -> int | None:
        name = getattr(entry, field)
        return None if name is None else self._find(entry, field, kind, name)[0]

    def _named(self, entry: JobEntry, field: str, kind: str) -> tuple[int, ...]:
        ids: dict[int, None] = {}
        for name in getattr(entry, field):
            ids.update(dict.fromkeys(self._find(entry, field, kind, name)))
        return tuple(ids)

    def _find(self, entry: JobEntry, field: str, kind: str, name: str) -> list[int]:
        """A name that is not known is tried as a pattern, which never makes a job depend on itself."""
        names = self._names[kind]
        if name in names.ids:
            return [names.ids[name]]
        found = names.matching(name)
        if kind == "jobs":
            own_id = names.ids[entry.name]
            found = [each for each in found if each != own_id]
        if not found:
            raise BadDefinition(f"job {entry.name!r}: {field}: nothing is named {name[:1024]!r}")
        return found


def _own_fields(template: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in template.items() if name not in SweepFields.__struct_fields__}


@contextmanager
def _naming(kind: str, position: int, template: dict[str, Any]) -> Iterator[None]:
    """Turn an error about an entry into a BadDefinition that names the entry."""
    try:
        yield
    except (ValueError, Refused) as error:
        (noun, shape), name = _KINDS[kind], template.get("name")
        label = f"{noun} {name[:1024]!r}" if isinstance(name, str) else f"{noun} number {position}"
        cause = str(error)[:1200].replace("`$.", "`")
        if "unknown field" in cause:
            cause += f"; valid: {', '.join(shape.__struct_fields__)}, parameters"
        raise BadDefinition(f"{label}: {cause}") from None


def _sandboxing(entry: JobEntry) -> records.Sandboxing:
    env = {name: str(value) for name, value in entry.env.items()}
    runtime = "oci" if entry.image else entry.runtime
    return records.Sandboxing(
        runtime=runtime, isolation=entry.isolation, environment=entry.environment, image=entry.image, env=env
    )
