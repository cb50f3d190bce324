"""`vulcan rerun`: the same request again, and what came out differently."""

import base64
import difflib
from collections.abc import Mapping
from typing import Any

import click

from vulcan.cli.running import running_server
from vulcan.client.session import ClientError, Session
from vulcan.settings import BadSetting

_COMPARED = ("status", "reason", "exit_code", "signal", "truncated")
# As diff(1) has it.
_DIFFERENT, _TROUBLE = 1, 2


def rerun(workload_id: str, tenant: str, *, diff: bool) -> int:
    try:
        if (url := running_server()) is None:
            raise ClientError("no server is running here: start one, or set VULCAN_URL")
        with Session(url, tenant) as session:
            first = session.get(workload_id)
            if diff and (not first["finished_at"] or first["output_expired"]):
                raise ClientError(
                    f"{workload_id} has no result to compare: it is unfinished, or its output has expired"
                )
            second = session.rerun(first["id"])
            click.echo(f"{second['id']} {second['status']}")
            if not diff:
                return 0
            sides = [_described(each, session) for each in (first, second)]
    except (BadSetting, ClientError) as error:
        click.echo(f"Error: {error}", err=True)
        return _TROUBLE
    differences = list(difflib.unified_diff(sides[0], sides[1], first["id"], second["id"], lineterm=""))
    click.echo("\n".join(differences) or "no difference")
    return _DIFFERENT if differences else 0


def _described(workload: Mapping[str, Any], session: Session) -> list[str]:
    stdout = base64.b64decode(workload["output"] or "").decode(errors="backslashreplace")
    return [
        *(f"{name}: {workload[name]}" for name in _COMPARED),
        *(f"stdout: {line}" for line in stdout.split("\n")),
        *(f"stderr: {line}" for line in workload["stderr"].split("\n")),
        *(f"artifact: {each['path']} {each['sha256']}" for each in session.artifacts(workload["id"])),
    ]
