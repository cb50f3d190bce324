"""Digests that tell whether a job's inputs have changed.

They are made with Python's own `hash`, so they can only be compared within one process, and are never stored.
"""

from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from vulcan_events.workflow.records import File, Job


class MeasuredData(NamedTuple):
    """The digest and the length of a piece of user data, which spare going through its value again."""

    digest: int
    characters: int


def measure(data: object) -> MeasuredData:
    return MeasuredData(_of_json(data), len(msgspec.json.encode(data)))


def of_inputs(job: Job, files: Mapping[int, File], user_data: Mapping[int, MeasuredData]) -> int:
    """Return a digest of all that decides what the job does."""
    parts: list[object] = [job.command, job.invocation_script, job.depends_on_job_ids, job.outputs]
    if how := job.sandboxing:
        parts += (how.runtime, how.isolation, how.environment, how.image, frozenset(how.env.items()))
    for file_id in job.input_file_ids:
        if file := files.get(file_id):
            version = file.content.sha256 if file.content else repr(file.st_mtime)
            parts.append(hash((file.path, version)))
    for data_id in job.input_user_data_ids:
        if measured := user_data.get(data_id):
            parts.append(measured.digest)
    return hash(tuple(parts))


def _of_json(data: object) -> int:
    """Return a digest of a JSON value, made in small steps. The order of an object's fields makes no difference."""
    if isinstance(data, dict):
        return hash(("object", sum(hash(f"{_of_json(each)} {name}") for name, each in data.items())))
    if isinstance(data, list):
        return hash(("list", sum(hash(f"{_of_json(each)} {position}") for position, each in enumerate(data))))
    if isinstance(data, str):
        return hash(("text", data))
    # The hash of a text is keyed, and that of a number is not: -1 and -2 have the same.
    return hash(repr(data))
