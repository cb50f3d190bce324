"""Prepares a piece of code to run in a sandbox, in the way that its runtime's entry in the catalog gives."""

import os

from vulcan import catalog
from vulcan.buffering.spool import PIECE_BYTES
from vulcan.catalog.entries import SnippetCommands
from vulcan.executor.attempts.runner import Runner
from vulcan.machine import Command
from vulcan.sandbox import BadSyntax, CannotStart, Snippet
from vulcan_events.long_work import in_thread
from vulcan_events.sandbox import Sandbox
from vulcan_events.workload import Result


async def prepare(runner: Runner, sandbox: Sandbox, language: str, code: str) -> Snippet:
    """Return the commands and files that run some code. Raise BadSyntax or CannotStart if it cannot be built."""
    runtime = catalog.runtime(language)
    assert runtime.snippet
    if runtime.is_compiled:
        return await _compiled(runner, sandbox, language, runtime.snippet, code)

    def source_of_code() -> bytes:
        return runtime.normalize(code).encode()

    if len(code) <= PIECE_BYTES:
        source = source_of_code()
    else:
        source = await in_thread(sandbox.tenant, source_of_code)
    # The code goes in on stdin, so that it leaves no file and imports from the working directory.
    return Snippet(
        run=Command(argv=runtime.snippet.run, stdin=source),
        checks=tuple(Command(argv=argv, stdin=source) for argv in runtime.snippet.checks),
        reads_as_it_goes=runtime.snippet.reads_as_it_goes,
    )


async def _compiled(runner: Runner, sandbox: Sandbox, language: str, commands: SnippetCommands, code: str) -> Snippet:
    built = await runner.build(sandbox.tenant, language, code, sandbox.limits)
    if isinstance(built, Result):
        if built.reason == "compile":
            raise BadSyntax(built.error)
        raise CannotStart(built.error)
    path = f"/tmp/.code-{os.urandom(6).hex()}"
    return Snippet(run=Command(argv=(*commands.run, path)), files={path: built})
