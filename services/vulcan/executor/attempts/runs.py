"""A request to run one program, and its outcome."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field

from vulcan.buffering.spool import Payload, Spool
from vulcan.executor.attempts.planning import LoadProgram
from vulcan.executor.attempts.step import OnOutput
from vulcan.machine import LiveStdin, Machine
from vulcan_events.content import Blob
from vulcan_events.node import Needs
from vulcan_events.program import Limits, Program, Sealed
from vulcan_events.verdicts import CaseResult
from vulcan_events.workload import Result

FetchInput = Callable[[Blob, Spool], Awaitable[Payload]]


@dataclass(frozen=True)
class RunRequest:
    """A program to run once, and where its output goes."""

    tenant: str
    needs: Needs
    # A large program is loaded only when its turn has come, and does not stay in memory while it runs.
    program: Program | LoadProgram
    limits: Limits
    on_output: OnOutput
    # Setting this ends the run, at whatever stage it is.
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    secrets: Sealed | None = None
    # A service gives this, to get its machine just before the program starts. Such a run leaves no artifacts.
    on_machine: Callable[[Machine], None] | None = None
    # It fetches each of the program's `inputs`, and each upload that its cases name.
    fetch_input: FetchInput | None = None
    # With this, the program's stdin stays open after its `input`.
    live_stdin: LiveStdin | None = None


@dataclass(frozen=True)
class Ran:
    """How a run ended, and the files that it left, by name."""

    result: Result
    artifacts: Mapping[str, Payload] = field(default_factory=dict)
    cases: Sequence[CaseResult] = ()
