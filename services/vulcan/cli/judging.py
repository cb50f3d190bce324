"""`vulcan judge`: runs one solution, or a whole class's, against a folder of test cases."""

import codecs
import math
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vulcan.cli import case_files, judge_reports, servers, sources
from vulcan.cli.judge_reports import NOT_JUDGED, Graded
from vulcan.cli.options import AS_JSON, COMPILER_ARGS, program_options
from vulcan.cli.printing import progress
from vulcan.text.escaping import printable

if TYPE_CHECKING:
    from vulcan import Client, Upload

# The command has the exit codes of diff(1).
_NOT_ALL_ACCEPTED = 1
_TROUBLE = 2
_MAX_CASES = 1000
# A larger file is uploaded once, and not sent again with each solution.
_INLINE_BYTES = 4 << 10
_WALL_PER_CPU = 3
_CLEAR_LINE = "\r\033[K"

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _check_encoding(_context: click.Context, _parameter: click.Parameter, name: str) -> str:
    try:
        if name:
            b"a".decode(codecs.lookup(name).name, errors="replace")
    except LookupError:
        raise click.BadParameter(f"{name!r} is no text encoding; an example is cp1252") from None
    return name


@click.command()
@click.argument("solution", type=click.Path(exists=True, path_type=Path))
@click.argument("tests", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--time",
    "cpu_s",
    type=click.FloatRange(0.001, 1e6),
    default=2,
    metavar="SECONDS",
    show_default=True,
    help="The limit on each case's CPU time.",
)
@click.option(
    "--timeout", "timeout_s", type=int, metavar="SECONDS", help="The wall limit. Default: three times --time."
)
@click.option("--compare", type=click.Choice(["lines", "tokens", "exact"]), help="What must be equal. Default: lines.")
@click.option("--tolerance", type=float, help="Compare tokens, and let numbers differ by so much.")
@click.option("--checker", type=_FILE, help="Let this program decide, as a testlib checker does.")
@click.option("--stop-at-failure", is_flag=True, help="Skip a solution's cases after the first that fails.")
@click.option(
    "--encoding", default="", callback=_check_encoding, help="That of the files which are not Unicode, such as cp1252."
)
@click.option("--csv", "csv_path", type=click.Path(dir_okay=False, path_type=Path), help="Write the results here too.")
@AS_JSON
@COMPILER_ARGS
@program_options
def judge(solution: Path, tests: Path, csv_path: Path | None, as_json: bool, **options: Any) -> None:
    """Run a solution against the cases in the folder TESTS, such as 1.in with 1.out or 1.ans.

    SOLUTION is a file, or a folder in which each file or folder is one solution. With --entry, the folder itself is the
    one solution. The exit code is 0 if all were accepted, 1 if not, and 2 if something could not be judged.
    """
    is_class = solution.is_dir() and not options["entry"]
    with _failing_as_trouble(), ExitStack() as stack:
        found = case_files.find(tests, needs_expected=options["checker"] is None)
        if len(found) > _MAX_CASES:
            raise click.ClickException(f"{tests} has {len(found)} cases, and a solution can have {_MAX_CASES}")
        client = stack.enter_context(servers.connect(or_temporary=True, failure_exit_code=_TROUBLE))
        grader = _Grader(client, found, options)
        solutions = grader.solutions_in(solution, but=(tests, options["checker"])) if is_class else [solution]
        # The mark at its start tells a spreadsheet that the file is UTF-8. If it cannot be written, nothing runs.
        csv_file = stack.enter_context(csv_path.open("w", encoding="utf-8-sig", newline="")) if csv_path else None
        everyone = grader.grade(solutions)
        if csv_file:
            judge_reports.write_csv(csv_file, everyone, [case.name for case in found])
        if as_json:
            judge_reports.show_json(everyone)
        elif is_class:
            judge_reports.show_solutions(everyone, len(found))
        else:
            judge_reports.show_cases(everyone[0], len(found))
    judge_reports.note_slow_isolations(everyone)
    verdicts = {graded.verdict for graded in everyone}
    if NOT_JUDGED in verdicts:
        sys.exit(_TROUBLE)
    sys.exit(0 if verdicts == {"accepted"} else _NOT_ALL_ACCEPTED)


@contextmanager
def _failing_as_trouble() -> Iterator[None]:
    """Keep an error from ending the command with 1, which would say that a solution is wrong."""
    try:
        yield
    except click.ClickException as error:
        error.show()
        sys.exit(_TROUBLE)


class _Grader:
    """Sends solutions with the same cases and limits, and follows them to their ends."""

    def __init__(self, client: "Client", found: list[case_files.CaseFiles], options: Mapping[str, Any]) -> None:
        self._client = client
        self._options = dict(options)
        self._extensions = sources.extensions_on(client)
        self._encoding = self._options["encoding"]
        cpu_s = self._options.pop("cpu_s")
        self._options["cpu_time_ms"] = round(cpu_s * 1000)
        self._options["timeout_s"] = self._options["timeout_s"] or math.ceil(cpu_s * _WALL_PER_CPU)
        self._options["compare"] = self._comparison(self._options.pop("tolerance"), self._options.pop("checker"))
        self._cases = [self._read_case(case) for case in found]

    def solutions_in(self, root: Path, but: tuple[Path | None, ...]) -> list[Path]:
        """Return each program and each folder at the top of a folder, and name the other files."""
        left_out = [path.resolve() for path in but if path]
        solutions = []
        for path in sorted(root.iterdir(), key=lambda each: case_files.natural_order(each.name)):
            if sources.is_hidden(path.name) or path.resolve() in left_out:
                continue
            is_program = path.is_file() and (self._options["runtime"] or path.suffix.lower() in self._extensions)
            if path.is_symlink() or not (is_program or path.is_dir()):
                progress(f"vulcan: leaving out {printable(str(path))}, which is not a program")
            else:
                solutions.append(path)
        if not solutions:
            raise click.ClickException(f"{root} has no solutions")
        return solutions

    def grade(self, solutions: list[Path]) -> list[Graded]:
        """Queue the solutions, and return them once they have finished. If the command is ended first, kill them."""
        queued: list[Graded] = []
        try:
            for path in solutions:
                queued.append(self._submit(path))
            return [self._follow(graded, f"[{n}/{len(queued)}]") for n, graded in enumerate(queued, start=1)]
        except BaseException:
            with suppress(Exception):
                for graded in reversed(queued):
                    if graded.workload:
                        self._client.kill(graded.workload.id)
            raise

    def _comparison(self, tolerance: float | None, checker: Path | None) -> object:
        compare = self._options["compare"]
        if [compare, tolerance, checker].count(None) < 2:
            raise click.UsageError("give only one of --compare, --tolerance and --checker")
        if checker:
            # A checker commonly includes a header that lies beside it.
            headers = [str(path) for path in checker.parent.glob("testlib.h")]
            program = self._read_program(checker, runtime=None, entry=None, attach=headers, raw=False)
            program.pop("executables", None)
            return {"checker": program}
        return compare if tolerance is None else {"tolerance": tolerance}

    def _read_case(self, case: case_files.CaseFiles) -> dict[str, object]:
        expected = self._read_content(case.expected) if case.expected else None
        return {"name": printable(case.name), "input": self._read_content(case.input), "expected": expected}

    def _read_content(self, path: Path) -> "str | bytes | Upload":
        content = sources.read_attachment(path, raw=self._options["raw"], encoding=self._encoding, is_text=True)
        if isinstance(content, str) and "\n" not in content:
            # Some programs for the Mac still end lines with CR alone.
            content = content.replace("\r", "\n")
        return content if len(content) <= _INLINE_BYTES else self._client.upload(content)

    def _read_program(self, path: Path, **options: Any) -> dict[str, Any]:
        if path.is_dir() and not options["entry"]:
            options["entry"] = sources.entry_of_solution(path, self._extensions)
        options["encoding"] = self._encoding
        return sources.read_program(path, extensions=lambda: self._extensions, **options)

    def _submit(self, path: Path) -> Graded:
        """Queue a solution. One that cannot be read, or that the server refuses, does not keep the others back."""
        from vulcan import ApiError

        name = path.resolve().name
        try:
            program = self._read_program(path, **self._options)
            labels = {"solution": printable(name)[:256]}
            return Graded(name, self._client.submit(**program, cases=self._cases, labels=labels))
        except click.ClickException as error:
            return Graded(name, None, error.message)
        except OSError as error:
            return Graded(name, None, str(error))
        except ApiError as error:
            if error.status not in (400, 413):
                raise
            return Graded(name, None, str(error))

    def _follow(self, graded: Graded, position: str) -> Graded:
        """Wait for a solution's end. A terminal shows each case as it ends, and anything else a line at the end."""
        is_terminal = sys.stderr.isatty()
        if graded.workload:
            if is_terminal:
                _show_status(f"{position} {graded.name}")
                for line in self._client.logs(graded.workload.id):
                    _show_status(f"{position} {graded.name}: {line}")
                _show_status("")
            graded = graded._replace(workload=self._client.wait(graded.workload.id))
        if not is_terminal:
            progress(f"{position} {printable(graded.name)}: {graded.verdict}")
        return graded


def _show_status(text: str) -> None:
    """Write over the terminal's last line."""
    width = shutil.get_terminal_size().columns - 1
    click.echo(f"{_CLEAR_LINE}{printable(text)[:width]}", nl=False, err=True)
