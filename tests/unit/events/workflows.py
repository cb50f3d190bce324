"""Builds workflows in memory, for the tests of their rules."""

from datetime import UTC, datetime

import msgspec

from vulcan_events.workflow import Workflow, facts, pieces, progress, records
from vulcan_events.workflow.draft import Draft


def empty(**settings):
    header = facts.Header(settings=records.Settings(name="w", **settings), owner="")
    return Workflow("t", 0, header, datetime.now(UTC))


def change(workflow, command, *arguments, **options):
    """Run a command, apply its change by way of JSON as a reader of the log does, and return the command's result."""
    draft = Draft(workflow)
    result = command(draft, *arguments, **options)
    for written in pieces.in_pieces(draft.fact(facts.Edited) or facts.Edited()):
        fact = msgspec.json.decode(msgspec.json.encode(written), type=type(written))
        if isinstance(fact, facts.Staged):
            workflow.stage(fact)
        else:
            workflow.apply(fact)
    return result


def add_job(workflow, **fields):
    job = records.Job(**{"name": "j", "command": ""} | fields)
    return change(workflow, Draft.add, "jobs", job).id


def add_file(workflow, **fields):
    return change(workflow, Draft.add, "files", records.File(name="f", path="f", **fields)).id


def end(draft, job_id, code):
    """Report that a job has exited with a code."""
    result = records.Result(job_id=job_id, run_id=0, status="completed", return_code=code, completion_time="")
    progress.complete(draft, result)


def statuses(workflow):
    return list(workflow.status.values())
