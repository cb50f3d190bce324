"""The `vulcan` command.

Its commands are of two kinds. Those that run code and look at it call a server through the SDK, and find that server
with `servers`. An operator's commands, such as `keys` and `backup`, need no credential and no running server: they open
the log themselves, with `log_access`.

Every module that defines a command is imported on each start. A command therefore imports anything heavy only when it
runs, so that --help is quick.
"""

import os
import sys

import click

from vulcan.cli import (
    event_log,
    judging,
    keys,
    nodes,
    provisioning,
    quotas,
    remote_worker,
    sandboxes,
    sealing_keys,
    servers,
    services,
    workflows,
    workloads,
)
from vulcan.cli.groups import Group


@click.group(cls=Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="vulcan-engine", prog_name="vulcan")
def main() -> None:
    """Run untrusted code in real isolation.

    The commands that call a server read VULCAN_URL and VULCAN_API_KEY.
    """


@click.command()
@click.option(
    "--role",
    "roles",
    multiple=True,
    type=click.Choice(["api", "scheduler", "executor", "projector"]),
    help="Run only this role; repeat it for several. Default: all.",
)
@click.option("--htpasswd-file", metavar="FILE", help="Take Basic passwords from this file, as VULCAN_HTPASSWD_FILE.")
@click.option("--no-auth", is_flag=True, help="Ask for no credentials, as VULCAN_AUTH=off.")
@click.option(
    "--enforce-access-control",
    is_flag=True,
    help="Keep each workflow to its owner and its groups, as VULCAN_ENFORCE_ACCESS_CONTROL.",
)
def serve(roles: tuple[str, ...], htpasswd_file: str | None, no_auth: bool, enforce_access_control: bool) -> None:
    """Start the server. It is configured by VULCAN_* environment variables."""
    import uvloop

    from vulcan.server import process
    from vulcan.server.settings import Settings
    from vulcan.telemetry import logs

    variables = dict(os.environ)
    if htpasswd_file is not None:
        # An empty variable counts as unset, which would start the server without passwords.
        if not htpasswd_file.strip():
            raise click.UsageError("--htpasswd-file needs the path of a file")
        if no_auth:
            raise click.UsageError("--no-auth contradicts --htpasswd-file")
        variables["VULCAN_HTPASSWD_FILE"] = htpasswd_file
    if no_auth:
        variables["VULCAN_AUTH"] = "off"
    if enforce_access_control:
        variables["VULCAN_ENFORCE_ACCESS_CONTROL"] = "true"
    try:
        settings = Settings.load(variables)
        logs.configure(settings.log_level, settings.log_format)
        uvloop.run(process.serve(settings, set(roles) or process.ROLES))
    except process.CANNOT_SERVE as error:
        raise click.ClickException(str(error)) from error


@click.command()
def doctor() -> None:
    """Try each backend and limit on this machine, and say how to fix what does not work."""
    import uvloop

    from vulcan.cli import checkup

    is_healthy = uvloop.run(checkup.examine())
    sys.exit(0 if is_healthy else 1)


@click.command()
def mcp() -> None:
    """Serve tools for AI agents on stdin and stdout."""
    import asyncio

    try:
        from vulcan.cli import mcp_tools
    except ModuleNotFoundError as error:
        from vulcan.server import extras

        raise click.ClickException(f"{error}; {extras.advice('mcp')}") from None
    with servers.connect(or_temporary=True) as client:
        asyncio.run(mcp_tools.serve(client.url))


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes this command.

    For Bash, put this in ~/.bashrc: eval "$(vulcan completion bash)"
    """
    from click.shell_completion import shell_complete

    exit_code = shell_complete(
        main, ctx_args={}, prog_name="vulcan", complete_var="_VULCAN_COMPLETE", instruction=f"{shell}_source"
    )
    sys.exit(exit_code)


main.add_section(
    "Running code", *workloads.COMMANDS, judging.judge, sandboxes.sandbox, services.service, workflows.workflow, mcp
)
main.add_section(
    "Serving", serve, remote_worker.agent, doctor, provisioning.setup, provisioning.env, provisioning.images
)
main.add_section("Operating", keys.keys, quotas.quotas, sealing_keys.secrets, *event_log.COMMANDS, *nodes.COMMANDS)
main.add_section("Shell", completion)
