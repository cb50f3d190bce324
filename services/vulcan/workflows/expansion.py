"""Turns a definition into records: it sweeps the entries out, and puts ids in place of names.

An entry as it is written, with its parameters, is a *template*. All the entries that the templates stand for are
counted and weighed first, so a definition that is too large is refused before any is made.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import msgspec
from msgspec.structs import asdict

from vulcan.workflows import programs, references, sweeps, unsupported
from vulcan.workflows.definition import (
    NAME_LISTS,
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
from vulcan.workflows.spelling import as_text, without_spellings
from vulcan.workflows.sweeps import Sweep
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob, to_bytes
from vulcan_events.workflow import records, sizes
from vulcan_events.workflow.draft import Draft

E = TypeVar("E", bound=Entry)
# Each kind of record is listed with what an error calls it, and with the shape of its entries.
_KINDS: dict[str, tuple[str, type[Entry]]] = {
    "files": ("file", FileEntry),
    "user_data": ("user data", DataEntry),
    "resource_requirements": ("resource requirements", RequirementsEntry),
    "failure_handlers": ("failure handler", HandlerEntry),
    "jobs": ("job", JobEntry),
}
# This stands in for a file's content until that is stored, and weighs as much as the real reference will.
_NOT_STORED_YET = Blob("-" * 64, 0, "-" * 64)
_WEIGHT_PER_STEP = 10
_WEIGHT_PER_FILLED_CHARACTER = 2
# An error quotes no more than this of a name, and of its cause.
_MAX_NAME_CHARACTERS = 1024
_MAX_CAUSE_CHARACTERS = 1200


class Expansion:
    """The writing of one definition to a draft. It empties the definition as it goes, so as not to have both whole."""

    def __init__(self, definition: Definition, draft: Draft) -> None:
        self._definition = definition
        self._draft = draft
        self._names = {kind: Names(draft) for kind in _KINDS}
        self._handlers_with_scripts: set[str] = set()
        self._last_sandboxing = records.Sandboxing()
        # These are the bytes that the definition brings, by the id of their file.
        self.contents: dict[int, bytes] = {}
        try:
            self._shared = sweeps.parse_parameters(definition.parameters, draft.bounds)
        except (ValueError, Refused) as error:
            raise BadDefinition(str(error)[:500]) from None
        self._position_of_shared = {name: position for position, name in enumerate(self._shared)}

    def write(self) -> None:
        """Write every entry to the draft, each kind before those that refer to it. Raises BadDefinition."""
        self._require_room()
        self._write_each("files", FileEntry, self._write_file)
        self._write_each("user_data", DataEntry, self._write_data)
        self._write_each("resource_requirements", RequirementsEntry, self._write_requirements)
        self._write_each("failure_handlers", HandlerEntry, self._write_handler)
        # A job may depend on one that comes later, so all get their ids first.
        self._name_jobs()
        self._take_templates("jobs", self._write_jobs)

    def _require_room(self) -> None:
        """Count and weigh the entries that the templates stand for, without making any."""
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
                    unfilled_weight = sizes.RECORD_BYTES + sizes.weigh_text(msgspec.json.encode(fields))
                    weight += sweep.count * unfilled_weight + _WEIGHT_PER_FILLED_CHARACTER * sweep.filled_characters
                    self._draft.bounds.require_bytes(weight)
        self._draft.spend(weight // _WEIGHT_PER_STEP)

    def _sweep(self, template: dict[str, Any], fields: dict[str, Any]) -> Sweep:
        """Return the sweep of some fields of a template, over its own parameters and the shared ones that it uses."""
        given = {name: template[name] for name in SweepFields.__struct_fields__ if template.get(name) is not None}
        how = msgspec.convert(given, SweepFields)
        swept = {name: self._shared[name] for name in self._shared_to_sweep(template, how)}
        if how.parameters:
            swept |= sweeps.parse_parameters(how.parameters, self._draft.bounds)
        return Sweep(fields, swept, how.parameter_mode, self._shared)

    def _shared_to_sweep(self, template: dict[str, Any], how: SweepFields) -> list[str]:
        """Return the shared parameters that a template's name or `use_parameters` has, in the definition's order."""
        unknown = [each for each in how.use_parameters if each not in self._shared]
        if unknown:
            raise ValueError(f"use_parameters: the workflow has no parameter {min(unknown)!r}")
        used = set(how.use_parameters)
        name = template.get("name")
        if self._shared and isinstance(name, str):
            used.update(each for each in sweeps.names_in(name) if each in self._shared)
        return sorted(used, key=self._position_of_shared.__getitem__)

    def _name_jobs(self) -> None:
        """Give each job an id, by sweeping out only the names."""
        for position, template in enumerate(self._definition.jobs, 1):
            with _naming("jobs", position, template):
                only_name = _own_fields({"name": template.get("name")})
                for each in self._sweep(template, only_name).entries(self._draft.bounds):
                    self._new_id("jobs", msgspec.convert(each, Entry).name)

    def _new_id(self, kind: str, name: str) -> int:
        ids = self._names[kind].ids
        if name in ids:
            raise ValueError(f"name: {name!r} is a duplicate")
        ids[name] = self._draft.new_id()
        return ids[name]

    def _write_each(self, kind: str, shape: type[E], write: Callable[[E], None]) -> None:
        """Write the entries of every template of one kind."""

        def write_entries(sweep: Sweep) -> None:
            for each in sweep.entries(self._draft.bounds):
                write(msgspec.convert(each, shape))

        self._take_templates(kind, write_entries)

    def _take_templates(self, kind: str, write: Callable[[Sweep], None]) -> None:
        """Take the templates of one kind out of the definition, first to last, and have their sweeps written."""
        templates: list[dict[str, Any]] = getattr(self._definition, kind)
        templates.reverse()
        for position in range(1, len(templates) + 1):
            template = templates.pop()
            with _naming(kind, position, template):
                write(self._sweep(template, _own_fields(template)))

    def _write_file(self, entry: FileEntry) -> None:
        file_id = self._new_id("files", entry.name)
        try:
            path = programs.checked_path(entry.path or entry.name)
        except programs.CannotRun as error:
            raise BadDefinition(f"file {entry.name!r}: path: {error}") from None
        content = None
        if entry.content is not None:
            content = _NOT_STORED_YET
            self.contents[file_id] = to_bytes(entry.content)
            # The bytes are in memory until the definition has been recorded.
            self._draft.weight += len(self.contents[file_id])
        self._draft.store_valid("files", records.File(id=file_id, name=entry.name, path=path, content=content))

    def _write_data(self, entry: DataEntry) -> None:
        record = records.UserData(id=self._new_id("user_data", entry.name), **asdict(entry))
        self._draft.store_valid("user_data", record)

    def _write_requirements(self, entry: RequirementsEntry) -> None:
        # These texts are parsed again for each job, so they must not stay padded to any length.
        entry.memory = entry.memory.strip()
        entry.runtime = entry.runtime.strip()
        record = records.Requirements(id=self._new_id("resource_requirements", entry.name), **asdict(entry))
        record.check()
        self._draft.store_valid("resource_requirements", record)

    def _write_handler(self, entry: HandlerEntry) -> None:
        handler_id = self._new_id("failure_handlers", entry.name)
        rules = msgspec.json.encode(entry.rules).decode()
        self._draft.store_valid("failure_handlers", records.FailureHandler(id=handler_id, name=entry.name, rules=rules))
        if any(rule.recovery_script for rule in entry.rules):
            self._handlers_with_scripts.add(entry.name)

    def _write_jobs(self, sweep: Sweep) -> None:
        for each, parameters in zip(sweep.entries(self._draft.bounds), sweep.variables(), strict=True):
            self._draft.spend(len(parameters))
            self._write_job(msgspec.convert(each, JobEntry), parameters)

    def _write_job(self, entry: JobEntry, parameters: tuple[str, ...]) -> None:
        command = self._command_of(entry)
        if "${" in command and programs.takes_shell_line(entry.runtime):
            command = references.with_paths(command, self._draft, partial(self._link_file, entry))
        # The jobs of a sweep mostly have the same sandboxing, and then share one object.
        sandboxing = _sandboxing(entry)
        if sandboxing != self._last_sandboxing:
            self._last_sandboxing = sandboxing
        job = records.Job(
            id=self._names["jobs"].ids[entry.name],
            name=entry.name,
            command=command,
            priority=entry.priority,
            cancel_on_blocking_job_failure=entry.cancel_on_blocking_job_failure,
            depends_on_job_ids=self._named(entry, "depends_on"),
            input_file_ids=self._named(entry, "input_files"),
            output_file_ids=self._named(entry, "output_files"),
            input_user_data_ids=self._named(entry, "input_user_data"),
            output_user_data_ids=self._named(entry, "output_user_data"),
            resource_requirements_id=self._one_named(entry, "resource_requirements", "resource_requirements"),
            failure_handler_id=self._one_named(entry, "failure_handler", "failure_handlers"),
            sandboxing=self._last_sandboxing,
            parameters=parameters,
        )
        self._draft.store_valid("jobs", job)

    def _command_of(self, entry: JobEntry) -> str:
        """Return a job's shell line or its code, of which it must have exactly one."""
        if entry.command is not None and entry.code is None:
            if not programs.takes_shell_line(entry.runtime):
                runtime = entry.runtime[:80]
                raise BadDefinition(f"job {entry.name!r}: command is a shell line; for {runtime}, give `code`")
            return entry.command
        if entry.code is not None and entry.command is None:
            if entry.failure_handler in self._handlers_with_scripts:
                raise BadDefinition(
                    f"job {entry.name!r}: failure_handler: a recovery_script needs a job with a `command`"
                )
            return entry.code
        raise BadDefinition(f"job {entry.name!r}: command: give either that or `code`")

    def _link_file(self, entry: JobEntry, direction: str, name: str) -> str:
        """Make a file that a job's command refers to one of its inputs or outputs, and return the file's path."""
        file_id = self._names["files"].ids.get(name)
        if file_id is None:
            raise ValueError(f"command: ${{files.{direction}.{name}}}: no file is named {name!r}")
        names = entry.input_files if direction == "input" else entry.output_files
        names.append(name)
        file: records.File = self._draft.put["files"][file_id]
        return file.path

    def _one_named(self, entry: JobEntry, field: str, kind: str) -> int | None:
        """Return the id of the entry that a field of a job names, if it names any."""
        name = getattr(entry, field)
        return None if name is None else self._find(entry, field, kind, name)[0]

    def _named(self, entry: JobEntry, field: str) -> tuple[int, ...]:
        """Return the ids of the entries that a list in a job names or its regular expressions find, each once."""
        regex_field, kind = NAME_LISTS[field]
        ids: dict[int, None] = {}
        for name in getattr(entry, field):
            ids.update(dict.fromkeys(self._find(entry, field, kind, name)))
        for regex in getattr(entry, regex_field):
            ids.update(dict.fromkeys(self._find_by_regex(entry, regex_field, kind, regex)))
        return tuple(ids)

    def _find_by_regex(self, entry: JobEntry, field: str, kind: str, regex: str) -> list[int]:
        try:
            found = self._without_own_id(entry, kind, self._names[kind].found_by(regex))
        except ValueError as error:
            raise ValueError(f"{field}: {error}") from None
        if not found:
            raise BadDefinition(f"job {entry.name!r}: {field}: no name matches {regex!r}")
        return found

    def _without_own_id(self, entry: JobEntry, kind: str, ids: list[int]) -> list[int]:
        if kind != "jobs":
            return ids
        own_id = self._names["jobs"].ids[entry.name]
        return [each for each in ids if each != own_id]

    def _find(self, entry: JobEntry, field: str, kind: str, name: str) -> list[int]:
        """Return the id of a name, or else the ids that match it as a pattern, which never has the job's own."""
        names = self._names[kind]
        if name in names.ids:
            return [names.ids[name]]
        found = self._without_own_id(entry, kind, names.matching(name))
        if not found:
            raise BadDefinition(f"job {entry.name!r}: {field}: nothing is named {name[:_MAX_NAME_CHARACTERS]!r}")
        return found


def _own_fields(template: dict[str, Any]) -> dict[str, Any]:
    """Return a template as plain JSON, without its nulls and the fields that say how it is swept."""
    fields = {}
    for name, value in template.items():
        if value is None or name in SweepFields.__struct_fields__:
            continue
        if name == "env" and isinstance(value, dict):
            value = {variable: as_text(each) for variable, each in value.items()}
        fields[name] = value if isinstance(value, str) else without_spellings(value)
    return fields


@contextmanager
def _naming(kind: str, position: int, template: dict[str, Any]) -> Iterator[None]:
    """Turn an error about an entry into a BadDefinition that names the entry."""
    try:
        yield
    except (ValueError, Refused) as error:
        noun, shape = _KINDS[kind]
        name = template.get("name")
        label = f"{noun} {name[:_MAX_NAME_CHARACTERS]!r}" if isinstance(name, str) else f"{noun} number {position}"
        # msgspec starts the path of a field with `$.`, which means nothing to a user.
        cause = str(error)[:_MAX_CAUSE_CHARACTERS].replace("`$.", "`")
        if refusal := unsupported.explain(cause):
            cause = refusal
        elif "unknown field" in cause:
            cause += f"; valid: {', '.join(shape.__struct_fields__)}, parameters"
        raise BadDefinition(f"{label}: {cause}") from None


def _sandboxing(entry: JobEntry) -> records.Sandboxing:
    runtime = programs.image_runtime() if entry.image else entry.runtime
    return records.Sandboxing(
        runtime=runtime, isolation=entry.isolation, environment=entry.environment, image=entry.image, env=entry.env
    )
