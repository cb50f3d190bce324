"""Code for a sandbox. It goes in on stdin, so that it leaves no file and imports from the working directory."""

import os

from vulcan.buffering.spool import PIECE_BYTES
from vulcan.executor.attempts.runner import Runner
from vulcan.executor.runtimes import bash, node, python
from vulcan.machine import Command
from vulcan.sandbox import BadSyntax, CannotStart, Snippet
from vulcan_events.long_work import in_thread
from vulcan_events.sandbox import Sandbox
from vulcan_events.workload import Result

# How to run it, and how to compile it and no more.
_COMMANDS = {
    "python": (("python3", "-"), ("python3", "-I", "-m", "dis", "-")),
    "node": (("node", "-"), *node.CHECKS),
    "bash": (("bash", "-c", 'eval "$(cat)"'), bash.CHECK),
}
_CLEANED = {"python": python.as_utf8, "bash": bash.as_unix}


async def prepare(runner: Runner, sandbox: Sandbox, language: str, code: str) -> Snippet:
    if language == "go":
        return await _compiled(runner, sandbox, code)

    def cleaned() -> bytes:
        return _CLEANED.get(language, str)(code).encode()

    source = cleaned() if len(code) <= PIECE_BYTES else await in_thread(sandbox.tenant, cleaned)
    run, *checks = (Command(argv=argv, stdin=source) for argv in _COMMANDS[language])
    return Snippet(run=run, checks=tuple(checks), reads_as_it_goes=language == "bash")


async def _compiled(runner: Runner, sandbox: Sandbox, code: str) -> Snippet:
    built = await runner.build(sandbox.tenant, "go", code, sandbox.limits)
    if isinstance(built, Result):
        raise (BadSyntax if built.reason == "compile" else CannotStart)(built.error)
    path = f"/tmp/.code-{os.urandom(6).hex()}"
    return Snippet(run=Command(argv=("/bin/sh", "-c", '"$0"; s=$?; rm "$0"; exit $s', path)), files={path: built})
