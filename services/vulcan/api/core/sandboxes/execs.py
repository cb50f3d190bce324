"""Running a shell line or a piece of code in a sandbox.

Code with a syntax error is refused, and none of it may have run. A separate check costs a process, so it comes first
only where it must: for an interpreter that runs code as it reads it, and for a caller that does not wait for the end.
An interpreter that compiles first is its own check, and only its failure needs a second look.
"""

import os
import posixpath
from contextlib import suppress

from msgspec import Struct

from vulcan.api.core import programs
from vulcan.api.core.context import NodeContext
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.catalog.diagnostics import diagnose, furthest
from vulcan.catalog.plans import WORKSPACE
from vulcan.machine import Command
from vulcan.machine.link import GuestError
from vulcan.sandbox import BadSyntax, Snippet
from vulcan.sandbox.live import LiveSandbox
from vulcan.sandbox.transcript import Transcript
from vulcan_events.envelope import Origin

_MAX_CWD_CHARACTERS = 4095
_SYNTAX_ERRORS = ("SyntaxError", "IndentationError", "TabError")


class ExecOptions(Struct, frozen=True, kw_only=True):
    cwd: str | None
    env: dict[str, str]
    timeout_s: float | None
    # If this is false, the call returns as soon as the exec has started.
    wait: bool
    # Only a shell line has input, and may have its stdin stay open after that.
    input: bytes = b""
    stdin_open: bool = False


async def run_shell_line(sandbox: LiveSandbox, origin: Origin, line: str, options: ExecOptions) -> Transcript:
    # A line may be longer than an argument, since a long one goes through stdin. So only one with NUL is checked.
    arguments = [line] if "\0" in line else []
    programs.check_arguments(arguments, options.env)
    command = sandbox.execs.shell_line(line, options.input, stdin_open=options.stdin_open)
    return await _run(sandbox, origin, "shell", line, command, options)


async def run_code(
    context: NodeContext, sandbox: LiveSandbox, origin: Origin, language: str, code: str, options: ExecOptions
) -> Transcript:
    """Run a piece of code. Raise a 422 if it does not compile."""
    programs.check_arguments([], options.env)
    assert context.executor, "a live sandbox is in this process's executor"
    try:
        snippet = await context.executor.snippet(sandbox.state, language, code)
        checks_first = snippet.reads_as_it_goes or not options.wait
        if checks_first:
            await _check_syntax(sandbox, snippet)
        path = await _store(sandbox, snippet, _directory(sandbox, options.cwd))
        transcript = await _run(sandbox, origin, language, code, snippet.run(path), options, own_file=path)
        if not checks_first and _may_not_have_compiled(transcript):
            await _check_syntax(sandbox, snippet)
    except BadSyntax as error:
        raise ApiError(422, diagnose(str(error)).summary, code="syntax_error") from None
    except GuestError as error:
        raise ApiError(409, f"the sandbox cannot take the code: {error}") from None
    return transcript


def terminal_command(sandbox: LiveSandbox, line: str, cwd: str | None) -> Command:
    """Return the command that runs a shell line in a terminal, or an interactive shell if the line is empty."""
    programs.check_arguments([line], {})
    shell = sandbox.execs.shell
    argv = (shell, "-c", line) if line else (shell, "-i")
    return _placed(sandbox, Command(argv=argv, env={"TERM": "xterm-256color"}), cwd, {})


async def _run(
    sandbox: LiveSandbox,
    origin: Origin,
    runtime: str,
    source: str,
    command: Command,
    options: ExecOptions,
    own_file: str = "",
) -> Transcript:
    command = _placed(sandbox, command, options.cwd, options.env)
    transcript = await sandbox.execs.start(
        origin, runtime, source, command, options.timeout_s, stdin_open=options.stdin_open, own_file=own_file
    )
    if options.wait:
        await transcript.until_ended()
    return transcript


def _placed(sandbox: LiveSandbox, command: Command, cwd: str | None, env: dict[str, str]) -> Command:
    """Return the command with its directory and its environment, which by default are the sandbox's."""
    return sandbox.execs.placed(command, _directory(sandbox, cwd), env)


def _directory(sandbox: LiveSandbox, cwd: str | None) -> str:
    if cwd and ("\0" in cwd or len(cwd) > _MAX_CWD_CHARACTERS):
        raise BadRequest(f"cwd must be a path of at most {_MAX_CWD_CHARACTERS:,} characters, without NUL")
    return cwd or sandbox.execs.cwd


async def _store(sandbox: LiveSandbox, snippet: Snippet, cwd: str) -> str:
    """Write a snippet's file and return its path. It goes to /tmp if the working directory cannot take it."""
    if snippet.is_source:
        with suppress(GuestError):
            # Writing would make a directory that does not exist, and the exec would then not fail as it should.
            await sandbox.machine.files.stat(os.fsencode(cwd))
            return await _write(sandbox, snippet, posixpath.join(WORKSPACE, cwd))
    return await _write(sandbox, snippet, "/tmp")


async def _write(sandbox: LiveSandbox, snippet: Snippet, directory: str) -> str:
    path = posixpath.join(directory, snippet.name)
    try:
        await sandbox.machine.write_file(path, snippet.content, 0o755)
    except GuestError:
        await sandbox.execs.remove_quietly(path)
        raise
    return path


async def _check_syntax(sandbox: LiveSandbox, snippet: Snippet) -> None:
    """Raise `BadSyntax` if the code compiles in none of the ways that it may be meant."""
    errors = []
    for check in snippet.checks:
        error = await sandbox.execs.syntax_error(_placed(sandbox, check, cwd=None, env={}))
        if not error:
            return
        errors.append(error)
    if errors:
        raise BadSyntax(furthest(errors))


def _may_not_have_compiled(transcript: Transcript) -> bool:
    """Return whether an exec ended like code with a syntax error. Code that ran can end the same way."""
    if not transcript.ending or transcript.ending.exit_code != 1 or any(transcript.texts("stdout")):
        return False
    stderr = "".join(transcript.texts("stderr"))
    return any(name in stderr for name in _SYNTAX_ERRORS)
