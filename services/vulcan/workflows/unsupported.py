"""The fields of Torc's workflow files that Vulcan does not carry out, each with what to tell their author."""

import re

_SLURM = "Vulcan runs jobs on its own nodes, and not through Slurm"
_WORKERS = "it configures Torc's own workers"
# The Slurm sections come first, because a file that has them mostly has the others for their sake.
_REASONS = {
    "slurm_schedulers": _SLURM,
    "slurm_defaults": _SLURM,
    "slurm_config": _SLURM,
    "scheduler": _SLURM,
    "actions": "Vulcan carries out no actions, so make each command a job with `depends_on`",
    "execution_config": _WORKERS,
    "resource_monitor": _WORKERS,
    "stdio": _WORKERS,
    "enable_ro_crate": _WORKERS,
    "supports_termination": _WORKERS,
    "invocation_script": "put it at the start of `command`",
}
FIELDS = tuple(_REASONS)
_UNKNOWN_FIELD = re.compile(r"unknown field `(\w{1,64})`")


def refusal(field: str) -> str:
    """Return the message that refuses one of `FIELDS`."""
    return f"Torc's `{field}` is not supported: {_REASONS[field]}"


def explain(problem: str) -> str | None:
    """Return the refusal of the field that a decoder's message calls unknown, if it is one of `FIELDS`."""
    found = _UNKNOWN_FIELD.search(problem)
    if found and found[1] in _REASONS:
        return refusal(found[1])
    return None
