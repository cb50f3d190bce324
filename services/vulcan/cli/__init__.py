"""The `vulcan` command. A subcommand imports what it needs when it runs, so that --help is quick."""

import sys
from pathlib import Path

import click

from vulcan.cli import access, agent, history, provisioning


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="vulcan-engine", prog_name="vulcan")
def main() -> None:
    """Run untrusted code in real isolation."""


@main.command()
@click.option(
    "--role",
    "roles",
    multiple=True,
    type=click.Choice(["api", "scheduler", "executor", "projector"]),
    help="Run only this role; repeat it for several. Default: all.",
)
def serve(roles: tuple[str, ...]) -> None:
    """Start the server. It is configured by VULCAN_* environment variables."""
    import uvloop

    from vulcan import logs
    from vulcan import serve as server
    from vulcan.settings import Settings

    try:
        settings = Settings.load()
        logs.configure(settings.log_level)
        uvloop.run(server.serve(settings, set(roles) or server.ROLES))
    except server.CANNOT_SERVE as error:
        raise click.ClickException(str(error)) from error


@main.command(context_settings={"ignore_unknown_options": True})
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("args", nargs=-1, type=click.UNPROCESSED)
@click.option("--runtime", help="The runtime, where FILE's extension does not say.")
@click.option("--isolation", help="The isolation. Default: auto.")
@click.option("--environment", help="An environment from `vulcan env add`.")
@click.option("--timeout", type=int, metavar="SECONDS", help="The time limit.")
@click.option("--memory", type=int, metavar="MB", help="The memory limit.")
def run(
    file: Path,
    args: tuple[str, ...],
    runtime: str | None,
    isolation: str | None,
    environment: str | None,
    timeout: int | None,
    memory: int | None,
) -> None:
    """Run FILE, show its output as it comes, and exit with its exit code.

    Piped input goes to the program. It runs on the server at VULCAN_URL; without that, on the one at
    VULCAN_LISTEN_ADDR; and if none is there, on a temporary one.
    """
    from vulcan.cli import running, sources

    request = sources.read_program(file, runtime) | {
        "isolation": isolation,
        "environment": environment,
        "args": args,
        "input": sources.piped_input(),
        "resources": {"timeout_s": timeout, "mem_mb": memory},
    }
    sys.exit(running.run(request))


@main.command()
def doctor() -> None:
    """Try each backend and limit on this machine, and say how to fix what does not work."""
    import uvloop

    from vulcan.cli import checkup

    sys.exit(0 if uvloop.run(checkup.examine()) else 1)


for command in (
    provisioning.setup,
    provisioning.env,
    provisioning.images,
    agent.agent,
    *history.COMMANDS,
    *access.COMMANDS,
):
    main.add_command(command)
