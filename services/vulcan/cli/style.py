"""What makes the commands alike: shared options, short names, and sections in the help."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from vulcan.text.escaping import printable_message

F = TypeVar("F", bound=Callable[..., Any])
AS_JSON = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
FOLLOW = click.option("--follow", "-f", is_flag=True, help="Go on until it ends.")
LIMIT = click.option("--limit", "-n", type=click.IntRange(1), default=20, show_default=True, help="At most so many.")
OUT = click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Save the files that it leaves here."
)
DETACH = click.option("--detach", is_flag=True, help="Print its id, and do not wait.")
_SHORT = {"ls": "list", "list": "ls", "rm": "remove"}


class Group(click.Group):
    sections: dict[str, list[click.Command]] = {}

    def invoke(self, ctx: click.Context) -> Any:
        """Runs the subcommand. Its error may quote a name or a server's words, so it is made safe to print."""
        try:
            return super().invoke(ctx)
        except click.ClickException as error:
            error.message = printable_message(error.message)  # type: ignore[misc]
            raise

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return super().get_command(ctx, cmd_name) or super().get_command(ctx, _SHORT.get(cmd_name, ""))

    def add_section(self, title: str, *commands: click.Command) -> None:
        self.sections = self.sections | {title: list(commands)}
        for command in commands:
            self.add_command(command)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in (self.sections or {"Commands": list(self.commands.values())}).items():
            with formatter.section(title):
                formatter.write_dl([(f"{each.name:11}", each.get_short_help_str(62)) for each in commands])


def pairs(name: str, target: str, help_: str) -> Callable[[F], F]:
    """An option that is repeated, and gives a dictionary."""

    def parse(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
        import os

        from_here = target in ("env", "secrets")
        if bare := [each for each in given if "=" not in each and not (from_here and each in os.environ)]:
            raise click.BadParameter(f"expected NAME=VALUE{', or a variable that is set' * from_here}, not {bare[0]!r}")
        return {key: value if sign else os.environ[key] for key, sign, value in (each.partition("=") for each in given)}

    return click.option(name, target, multiple=True, callback=parse, metavar="NAME=VALUE", help=help_)


def program_options(command: F) -> F:
    """For whatever takes a file or a folder of code. See `sources.program`."""
    options = (
        click.option("--runtime", help="The runtime, where the file's extension does not say."),
        click.option(
            "--entry", metavar="FILE", help="Which file of a folder to run. Default: main.*, or its only program."
        ),
        click.option("--file", "attach", multiple=True, metavar="PATH[=NAME]", help="Put this file in /workspace too."),
        click.option("--raw", is_flag=True, help="Do not make text files and input UTF-8 with plain line ends."),
        click.option("--isolation", help="jail, isolate, gvisor or microvm. Default: the server's choice."),
        click.option("--environment", help="An environment from `vulcan env add`."),
        pairs("--env", "env", "Set a variable. A NAME alone has the value that it has here."),
        pairs("--secret", "secrets", "The same, but sealed and masked."),
        click.option("--memory", "mem_mb", type=int, metavar="MB", help="The memory limit."),
        click.option("--cpus", type=int, help="The CPU limit."),
    )
    for option in reversed(options):
        command = option(command)
    return command
