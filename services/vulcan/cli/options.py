"""The options that several commands share."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from vulcan import catalog

F = TypeVar("F", bound=Callable[..., Any])

AS_JSON = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
COMPILER_ARGS = click.option(
    "--compiler-arg",
    "compiler_args",
    multiple=True,
    metavar="FLAG",
    help="A flag for the compiler; repeat it for more.",
)
DETACH = click.option("--detach", is_flag=True, help="Print its id, and do not wait.")
FOLLOW = click.option("--follow", "-f", is_flag=True, help="Go on until it ends.")
LIMIT = click.option("--limit", "-n", type=click.IntRange(1), default=20, show_default=True, help="At most so many.")
OUT = click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Save the files that it leaves here."
)


def pairs_option(flag: str, parameter: str, help_text: str, *, inherits: bool = False) -> Callable[[F], F]:
    """Return an option that is repeated as NAME=VALUE, and gives the command a dictionary.

    If it `inherits`, a NAME alone stands for the value of that environment variable.
    """
    expected = "NAME=VALUE, or a variable that is set" if inherits else "NAME=VALUE"

    def parse(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
        pairs = {}
        for text in given:
            name, equals_sign, value = text.partition("=")
            if equals_sign:
                pairs[name] = value
            elif inherits and name in os.environ:
                pairs[name] = os.environ[name]
            else:
                raise click.BadParameter(f"expected {expected}, not {text!r}")
        return pairs

    return click.option(flag, parameter, multiple=True, callback=parse, metavar="NAME=VALUE", help=help_text)


def check_tenant(_context: click.Context, _parameter: click.Parameter, text: str | None) -> str | None:
    """Refuse text that cannot be a tenant's name. This is a callback for an option or an argument."""
    from vulcan_events.envelope import TOKEN_PATTERN

    if text is not None and not re.match(TOKEN_PATTERN, text):
        raise click.BadParameter("expected 1 to 64 letters, digits, '_' or '-'")
    return text


def program_options(command: F) -> F:
    """Add the options of a command that takes a file or a folder of code. `sources.read_program` takes their values."""
    isolations = _one_of(catalog.isolations_weakest_first())
    return _with_options(
        command,
        click.option("--runtime", help="The runtime, where the file's extension does not say."),
        click.option(
            "--entry",
            metavar="FILE",
            help="Which file of a folder to run, by default main.* or its only program; or a name for piped code.",
        ),
        click.option("--file", "attach", multiple=True, metavar="PATH[=NAME]", help="Put this file in /workspace too."),
        click.option("--raw", is_flag=True, help="Do not make text files and input UTF-8 with plain line ends."),
        click.option("--isolation", help=f"{isolations}. Default: the server's choice."),
        click.option("--environment", help="An environment from `vulcan env add`."),
        pairs_option("--env", "env", "Set a variable. A NAME alone has the value that it has here.", inherits=True),
        pairs_option("--secret", "secrets", "The same, but sealed and masked.", inherits=True),
        click.option("--memory", "mem_mb", type=int, metavar="MB", help="The memory limit."),
        click.option("--cpus", type=int, help="The CPU limit."),
    )


def sandbox_options(command: F) -> F:
    """Add the options of a command that creates a sandbox. `Client.sandbox` takes their values."""
    isolations = [name for name in catalog.isolations_weakest_first() if name in catalog.sandbox_isolations()]
    return _with_options(
        command,
        click.option("--isolation", help=f"{_one_of(isolations)}. Default: the strongest on offer."),
        click.option("--image", help="An environment, or an OCI image."),
        click.option("--cpus", type=int, help="Its memory follows from this."),
        click.option("--ttl", "ttl_s", type=int, metavar="SECONDS", help="Its lease. Default: 1800."),
    )


def _with_options(command: F, *options: Callable[[F], F]) -> F:
    """Apply options to a command as if they were its decorators, so that its help lists them in this order."""
    for option in reversed(options):
        command = option(command)
    return command


def _one_of(names: Sequence[str]) -> str:
    """Join two or more names as "a, b or c"."""
    return f"{', '.join(names[:-1])} or {names[-1]}"
