"""A workflow as people write it, with names in place of ids. It is taken whole or not at all."""

import itertools
import re
from collections.abc import Iterator, Mapping
from fnmatch import filter as matching
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from vulcan.workflows import programs, sweeps
from vulcan_events.content import Binary, Blob, to_bytes
from vulcan_events.workflow import records
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Name, Rule, Size, Text

E = TypeVar("E", bound="_Entry")
DEFAULT_PARALLEL = 64
Parallel = Annotated[int, Meta(ge=1, le=1000)]
_MAX_EDGES = 2_000_000
_MAX_EXPANDED_BYTES = 256 << 20


class BadDefinition(Exception):
    pass


class _Entry(Struct, forbid_unknown_fields=True, kw_only=True):
    name: Name


class _Sweep(Struct):
    parameters: dict[str, Any] = {}
    use_parameters: list[str] = []
    parameter_mode: Literal["product", "zip"] = "product"


class JobEntry(_Entry):
    command: str | None = None
    code: str | None = None
    runtime: str = "bash"
    isolation: str = "auto"
    environment: str | None = None
    image: str | None = None
    env: dict[str, str | int | float] = {}
    depends_on: list[str] = []
    input_files: list[str] = []
    output_files: list[str] = []
    input_user_data: list[str] = []
    output_user_data: list[str] = []
    resource_requirements: str | None = None
    failure_handler: str | None = None
    priority: Size = 0
    cancel_on_blocking_job_failure: bool = True


class FileEntry(_Entry):
    path: str | None = None
    content: str | Binary | None = None


class DataEntry(_Entry):
    data: Any = None
    is_ephemeral: bool = False


class RequirementsEntry(_Entry):
    num_cpus: Size = 1
    num_gpus: Size = 0
    num_nodes: Size = 1
    memory: str = "256m"
    runtime: str = "PT1M"


class HandlerEntry(_Entry):
    rules: list[Rule]


class Definition(Struct, forbid_unknown_fields=True):
    """Its entries are checked one by one after their sweeps, so that an error can name them."""

    name: Name
    jobs: Annotated[list[dict[str, Any]], Meta(min_length=1)]
    description: Text | None = None
    user: Text | None = None
    parameters: dict[str, Any] = {}
    files: list[dict[str, Any]] = []
    user_data: list[dict[str, Any]] = []
    resource_requirements: list[dict[str, Any]] = []
    failure_handlers: list[dict[str, Any]] = []
    max_parallel: Parallel = DEFAULT_PARALLEL


class Expanded:
    def __init__(self, definition: Definition) -> None:
        """Raises BadDefinition."""
        self._shared = definition.parameters
        self._room = _MAX_EXPANDED_BYTES
        self.files = self._entries("file", definition.files, FileEntry)
        self.data = self._entries("user data", definition.user_data, DataEntry)
        self.requirements = self._entries("resource requirements", definition.resource_requirements, RequirementsEntry)
        self.handlers = self._entries("failure handler", definition.failure_handlers, HandlerEntry)
        self.jobs = self._entries("job", definition.jobs, JobEntry)

    def contents(self) -> dict[str, bytes]:
        return {name: to_bytes(each.content) for name, each in self.files.items() if each.content is not None}

    def missing_inputs(self) -> list[FileEntry]:
        """The files that have no content, and that no job writes."""
        places = dict(zip(self.files, itertools.count()))
        written = {at for job in self.jobs.values() for at in _named(job, "output_files", places)}
        return [each for at, each in enumerate(self.files.values()) if each.content is None and at not in written]

    def write_to(self, draft: Draft, stored: Mapping[str, Blob]) -> None:
        """Raises BadDefinition, or Refused."""
        files = {name: draft.add("files", _file(each, stored.get(name))).id for name, each in self.files.items()}
        data = {
            name: draft.add("user_data", records.UserData(**msgspec.structs.asdict(each))).id
            for name, each in self.data.items()
        }
        sizes = {
            name: draft.add("resource_requirements", records.Requirements(**msgspec.structs.asdict(each))).id
            for name, each in self.requirements.items()
        }
        handlers = {
            name: draft.add(
                "failure_handlers", records.FailureHandler(name=name, rules=msgspec.json.encode(each.rules).decode())
            ).id
            for name, each in self.handlers.items()
        }
        jobs, edges = {name: draft.new_id() for name in self.jobs}, 0
        for name, entry in self.jobs.items():
            self._check(entry)
            job = draft.put["jobs"][jobs[name]] = records.Job(
                id=jobs[name],
                name=name,
                command=entry.command or entry.code or "",
                priority=entry.priority,
                cancel_on_blocking_job_failure=entry.cancel_on_blocking_job_failure,
                depends_on_job_ids=_named(entry, "depends_on", jobs),
                input_file_ids=_named(entry, "input_files", files),
                output_file_ids=_named(entry, "output_files", files),
                input_user_data_ids=_named(entry, "input_user_data", data),
                output_user_data_ids=_named(entry, "output_user_data", data),
                resource_requirements_id=next(iter(_named(entry, "resource_requirements", sizes)), None),
                failure_handler_id=next(iter(_named(entry, "failure_handler", handlers)), None),
                sandboxing=_sandboxing(entry),
            )
            if (edges := edges + len(job.depends_on_job_ids) + len(job.inputs)) > _MAX_EDGES:
                raise BadDefinition(f"job {name!r}: the workflow has more than {_MAX_EDGES} dependencies")
        self._require_sources(draft)

    def _check(self, entry: JobEntry) -> None:
        if (entry.command is None) == (entry.code is None):
            raise BadDefinition(f"job {entry.name!r}: command: give either that or `code`")
        if entry.command is not None and entry.runtime not in ("bash", "oci"):
            raise BadDefinition(f"job {entry.name!r}: command is a shell line; for {entry.runtime}, give `code`")
        handler = self.handlers.get(entry.failure_handler or "")
        if handler and entry.command is None and any(rule.recovery_script for rule in handler.rules):
            raise BadDefinition(f"job {entry.name!r}: failure_handler: a recovery_script needs a job with a `command`")

    def _require_sources(self, draft: Draft) -> None:
        produced = {each for job in draft.put["jobs"].values() for each in job.output_file_ids}
        for job in draft.put["jobs"].values():
            for file in (draft.put["files"][each] for each in job.input_file_ids if each not in produced):
                if file.content is None:
                    raise BadDefinition(
                        f"job {job.name!r}: input_files: {file.name!r} has no content, and no job writes it"
                    )

    def _entries(self, noun: str, given: list[dict[str, Any]], shape: type[E]) -> dict[str, E]:
        entries: dict[str, E] = {}
        for position, template in enumerate(given, 1):
            label = (
                f"{noun} {template['name']!r}" if isinstance(template.get("name"), str) else f"{noun} number {position}"
            )
            try:
                for entry in (msgspec.convert(each, shape) for each in self._swept(template)):
                    if entries.setdefault(entry.name, entry) is not entry:
                        raise ValueError(f"name: {entry.name!r} is a duplicate")
                    if len(entries) > sweeps.MAX_ENTRIES:
                        raise ValueError(f"there are more than {sweeps.MAX_ENTRIES}")
            except ValueError as error:
                valid = f"; valid: {', '.join(shape.__struct_fields__)}, parameters" * ("unknown field" in str(error))
                raise BadDefinition(f"{label}: {str(error).replace('`$.', '`')[:500]}{valid}") from None
        return entries

    def _swept(self, template: dict[str, Any]) -> Iterator[Any]:
        """A shared parameter is swept where an entry's name has it. One with a single value is filled in everywhere."""
        sweep, size = msgspec.convert(template, _Sweep), len(msgspec.json.encode(template))
        if unknown := set(sweep.use_parameters) - set(self._shared):
            raise ValueError(f"use_parameters: the workflow has no parameter {min(unknown)!r}")
        used = {*sweep.use_parameters, *re.findall(r"\{(\w+)", str(template.get("name")))}
        shared = {name: given for name, given in self._shared.items() if name in used}
        constants = {
            name: row[name]
            for name, given in self._shared.items()
            if len(rows := list(sweeps.combinations({name: given}, ""))) == 1
            for row in rows
        }
        rest = {name: value for name, value in template.items() if name not in _Sweep.__struct_fields__}
        for values in sweeps.combinations(shared | sweep.parameters, sweep.parameter_mode):
            self._room -= size
            if self._room < 0:
                raise ValueError(f"parameters: swept out, the definition exceeds {_MAX_EXPANDED_BYTES} bytes")
            yield sweeps.filled(rest, constants | values)


def _file(entry: FileEntry, content: Blob | None) -> records.File:
    try:
        return records.File(name=entry.name, path=programs.checked_path(entry.path or entry.name), content=content)
    except programs.CannotRun as error:
        raise BadDefinition(f"file {entry.name!r}: path: {error}") from None


def _sandboxing(entry: JobEntry) -> records.Sandboxing:
    env = {name: str(value) for name, value in entry.env.items()}
    runtime = "oci" if entry.image else entry.runtime
    return records.Sandboxing(
        runtime=runtime, isolation=entry.isolation, environment=entry.environment, image=entry.image, env=env
    )


def _named(entry: JobEntry, field: str, known: dict[str, int]) -> tuple[int, ...]:
    """A name that is not known is tried as a pattern, such as train-*."""
    given, ids = getattr(entry, field), list[int]()
    for name in given if isinstance(given, list) else [given] * (given is not None):
        found = (
            [name]
            if name in known
            else [each for each in matching(known, name) if each != entry.name or field != "depends_on"]
        )
        if not found:
            raise BadDefinition(f"job {entry.name!r}: {field}: nothing is named {name!r}")
        ids += map(known.__getitem__, found)
    return tuple(dict.fromkeys(ids))
