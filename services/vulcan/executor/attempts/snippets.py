"""Prepares a piece of code to run in a sandbox, as the program that it would be in a workload.

So the code is a file. That lies in the working directory, where its imports are looked for, but has a hidden name and
lasts only as long as its exec.
"""

import os
import posixpath

from vulcan import catalog
from vulcan.buffering.spool import PIECE_BYTES, Payload
from vulcan.catalog.plans import Inputs, Step
from vulcan.executor.attempts.runner import Runner
from vulcan.machine import Command
from vulcan.sandbox import BadSyntax, CannotStart, Snippet
from vulcan_events.long_work import in_thread
from vulcan_events.sandbox import Sandbox
from vulcan_events.workload import Result


async def prepare(runner: Runner, sandbox: Sandbox, language: str, code: str) -> Snippet:
    """Return the file and the commands that run some code. Raise BadSyntax or CannotStart if it cannot be built."""
    runtime = catalog.runtime(language)
    commands = runtime.snippet
    assert commands
    assert runtime.entry_file
    stem, extension = posixpath.splitext(runtime.entry_file)
    name = f".{stem}-{os.urandom(4).hex()}"
    if runtime.is_compiled:
        env = _planned(runtime, sandbox, runtime.entry_file).env
        binary = await _compiled(runner, sandbox, language, code)
        return Snippet(name=name, content=binary, run=lambda path: Command(argv=(path,), env=env), is_source=False)

    def run(path: str) -> Command:
        if sandbox.image:
            return Command(argv=(*commands.in_image, path))
        step = _planned(runtime, sandbox, path)
        return Command(argv=step.argv, env=step.env)

    source = await _source(runtime, sandbox.tenant, code)
    return Snippet(
        name=name + extension,
        content=source,
        run=run,
        checks=tuple(Command(argv=argv, stdin=source) for argv in commands.checks),
        reads_as_it_goes=commands.reads_as_it_goes,
    )


def _planned(runtime: catalog.Runtime, sandbox: Sandbox, path: str) -> Step:
    """Return the step with which a workload of the sandbox's size would run a file. It needs no standby."""
    inputs = Inputs(cpus=sandbox.limits.cpus, mem_mb=sandbox.limits.mem_mb, entry=path, cwd="/")
    return runtime.plan(inputs).run


async def _source(runtime: catalog.Runtime, tenant: str, code: str) -> bytes:
    def convert() -> bytes:
        return runtime.normalize(code).encode()

    return convert() if len(code) <= PIECE_BYTES else await in_thread(tenant, convert)


async def _compiled(runner: Runner, sandbox: Sandbox, language: str, code: str) -> Payload:
    built = await runner.build(sandbox.tenant, language, sandbox.isolation, code, sandbox.limits)
    if not isinstance(built, Result):
        return built
    if built.reason == "compile":
        raise BadSyntax(built.error)
    raise CannotStart(built.error)
