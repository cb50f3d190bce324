"""The class of every group of commands."""

from typing import Any

import click

from vulcan.text.escaping import printable_message

# A group that has no command with one of these names takes it for the other.
_ALIASES = {"ls": "list", "list": "ls", "rm": "remove"}
# With these widths, the commands of all sections line up, and the help fits in 80 columns.
_NAME_WIDTH = 11
_SUMMARY_WIDTH = 62


class Group(click.Group):
    """A group of commands with short aliases, sections in its help, and errors that are safe to print."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._sections: dict[str, list[click.Command]] = {}

    def add_section(self, title: str, *commands: click.Command) -> None:
        """Add commands, which the help lists under a title and in this order."""
        self._sections[title] = list(commands)
        for command in commands:
            self.add_command(command)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the subcommand. Its error may quote a name or a server's words, so it is escaped."""
        try:
            return super().invoke(ctx)
        except click.ClickException as error:
            error.message = printable_message(error.message)  # type: ignore[misc]
            raise

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = super().get_command(ctx, cmd_name)
        if command is None and cmd_name in _ALIASES:
            return super().get_command(ctx, _ALIASES[cmd_name])
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = self._sections or {"Commands": list(self.commands.values())}
        for title, commands in sections.items():
            rows = [(f"{each.name:{_NAME_WIDTH}}", each.get_short_help_str(_SUMMARY_WIDTH)) for each in commands]
            with formatter.section(title):
                formatter.write_dl(rows)
