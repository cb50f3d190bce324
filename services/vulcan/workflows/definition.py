"""A workflow as people write it, with names in place of ids. It is taken whole or not at all."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from vulcan_events.content import Binary
from vulcan_events.workflow.records import Name, Rule, Size, Text

DEFAULT_PARALLEL = 64
Parallel = Annotated[int, Meta(ge=1, le=1000)]
# Each list of names in a job has a list of regular expressions beside it, and the kind of entry that both name.
NAME_LISTS = {
    "depends_on": ("depends_on_regexes", "jobs"),
    "input_files": ("input_file_regexes", "files"),
    "output_files": ("output_file_regexes", "files"),
    "input_user_data": ("input_user_data_regexes", "user_data"),
    "output_user_data": ("output_user_data_regexes", "user_data"),
}


class BadDefinition(Exception):
    """A definition cannot be accepted. The message names the entry and the field."""


class Entry(Struct, forbid_unknown_fields=True, kw_only=True):
    """An entry of one of a definition's lists, after its parameters have been filled in."""

    name: Name


class SweepFields(Struct):
    """The fields with which any entry can stand for many."""

    parameters: dict[str, Any] = {}
    use_parameters: list[str] = []
    parameter_mode: Literal["product", "zip"] = "product"


class JobEntry(Entry):
    """A job. It has either a shell line as `command`, or `code` for its runtime."""

    command: str | None = None
    code: str | None = None
    runtime: str = "bash"
    isolation: str = "auto"
    environment: str | None = None
    image: str | None = None
    env: dict[str, str] = {}
    # Each of these five lists has names, or patterns such as `train-*`.
    depends_on: list[str] = []
    input_files: list[str] = []
    output_files: list[str] = []
    input_user_data: list[str] = []
    output_user_data: list[str] = []
    # These add to those five lists each name in which a regular expression is found.
    depends_on_regexes: list[str] = []
    input_file_regexes: list[str] = []
    output_file_regexes: list[str] = []
    input_user_data_regexes: list[str] = []
    output_user_data_regexes: list[str] = []
    resource_requirements: str | None = None
    failure_handler: str | None = None
    priority: Size = 0
    cancel_on_blocking_job_failure: bool = True


class FileEntry(Entry):
    """A file, whose path is its name unless it gives another."""

    path: str | None = None
    content: str | Binary | None = None


class DataEntry(Entry):
    data: Any = None
    is_ephemeral: bool = False


class RequirementsEntry(Entry):
    num_cpus: Size = 1
    num_gpus: Size = 0
    num_nodes: Size = 1
    memory: str = "256m"
    runtime: str = "PT1M"


class HandlerEntry(Entry):
    rules: list[Rule]


class Definition(Struct, forbid_unknown_fields=True):
    """A workflow's definition. Its entries are checked one by one after their sweeps, so an error can name them."""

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
