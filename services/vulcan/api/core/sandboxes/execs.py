"""Running a shell line or a piece of code in a sandbox.

Code with a syntax error is refused, and none of it may have run. A separate check costs a process, so it comes first
only where it must: for an interpreter that runs code as it reads it, and for a caller that does not wait for the end.
An interpreter that compiles first is its own check, and only its failure needs a second look.
"""

from msgspec import Struct

from vulcan.api.core import programs
from vulcan.api.core.context import NodeContext
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.catalog.diagnostics import diagnose, furthest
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
        for path, content in snippet.files.items():
            await sandbox.machine.write_file(path, content, 0o755)
        checks_first = snippet.reads_as_it_goes or not options.wait
        if checks_first:
            await _check_syntax(sandbox, snippet)
        transcript = await _run(sandbox, origin, language, code, snippet.run, options)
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
    sandbox: LiveSandbox, origin: Origin, runtime: str, source: str, command: Command, options: ExecOptions
) -> Transcript:
    command = _placed(sandbox, command, options.cwd, options.env)
    transcript = await sandbox.execs.start(
        origin, runtime, source, command, options.timeout_s, stdin_open=options.stdin_open
    )
    if options.wait:
        await transcript.until_ended()
    return transcript


def _placed(sandbox: LiveSandbox, command: Command, cwd: str | None, env: dict[str, str]) -> Command:
    """Return the command with its directory and its environment, which by default are the sandbox's."""
    if cwd and ("\0" in cwd or len(cwd) > _MAX_CWD_CHARACTERS):
        raise BadRequest(f"cwd must be a path of at most {_MAX_CWD_CHARACTERS:,} characters, without NUL")
    return sandbox.execs.placed(command, cwd, env)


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
