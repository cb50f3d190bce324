"""`vulcan setup systemd` and `vulcan setup apparmor`, which print files for the operator to install.

Each prints only the file on stdout, so that it can be piped into place, and says on stderr how to do that.
"""

import math
import os
import pwd
import re
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from vulcan.cli.printing import progress

if TYPE_CHECKING:
    from vulcan.server.settings import Settings

# Anyone can read a unit, so these are left to its EnvironmentFile.
_SECRET_VARIABLES = ("VULCAN_JWT_SECRET", "VULCAN_DATABASE_URL", "VULCAN_NATS_URL", "VULCAN_NATS_PASSWORD")
# After its time of grace, a server records what was interrupted, answers its last requests and stops NATS.
_WINDING_DOWN_S = 30

_UNIT = """\
[Unit]
Description=Vulcan, which runs untrusted code
After=network.target

[Service]
Type=exec
ExecStart={command} serve
{identity}WorkingDirectory={directory}
{variables}
EnvironmentFile=-{secrets_file}
Restart=on-failure
RestartSec=2
# Vulcan makes a cgroup for each program, below this unit's. A limit such as MemoryMax= holds for them all.
Delegate=yes
# A program that runs out of memory is no failure of the service.
OOMPolicy=continue
TasksMax=infinity
# Only the server is told to stop, so that running work gets its time of grace.
KillMode=mixed
TimeoutStopSec={stop_s}

[Install]
WantedBy={target}
"""

_PROFILE = """\
# This lets Vulcan's bubblewrap, and what it starts, make user namespaces. It confines nothing: Vulcan does that itself.
abi <abi/4.0>,

profile vulcan "{path}" flags=(unconfined) {{
  userns,
}}
"""


@click.command("systemd")
@click.option("--user", "of_user", is_flag=True, help="For your own systemd (`systemctl --user`), not the system's.")
def print_unit(of_user: bool) -> None:
    """Print a systemd unit that runs `vulcan serve` as this user, in this directory and with these settings."""
    secrets_file = "%E/vulcan/environment" if of_user else "/etc/vulcan/environment"
    settings = _settings()
    variables = [f"Environment={_quoted(f'{name}={value}')}" for name, value in _variables(settings).items()]
    unit = _UNIT.format(
        command=f"{_quoted(sys.executable)} -P -m vulcan",
        identity="" if of_user else f"User={_user_name()}\n",
        directory=_one_line(str(Path.cwd())).replace("%", "%%"),
        variables="\n".join(variables),
        secrets_file=secrets_file,
        stop_s=math.ceil(settings.shutdown_grace_s) + _WINDING_DOWN_S,
        target="default.target" if of_user else "multi-user.target",
    )
    click.echo(unit, nl=False)
    if of_user:
        progress("Save this as ~/.config/systemd/user/vulcan.service, and run `systemctl --user enable --now vulcan`.")
        progress("`sudo loginctl enable-linger $USER` keeps it running while you are logged out.")
    else:
        progress("Save this as /etc/systemd/system/vulcan.service, and run `sudo systemctl enable --now vulcan`.")
    if secrets := [name for name in _SECRET_VARIABLES if os.environ.get(name)]:
        place = secrets_file.replace("%E", "~/.config")
        progress(f"The unit leaves out {', '.join(secrets)}. Write each as NAME=VALUE in {place}, with mode 600.")


@click.command("apparmor")
def print_profile() -> None:
    """Print an AppArmor profile that lets Vulcan make its jails on Ubuntu 24.04 and later."""
    from vulcan.executor.node import bubblewrap, namespaces

    # The system's bubblewrap serves every user, and may have a profile already.
    configured = _settings().bwrap
    bwrap = shutil.which(configured or bubblewrap.packaged())
    if bwrap is None:
        raise click.ClickException(f"{configured or bubblewrap.packaged()} is not a program; see VULCAN_BWRAP")
    click.echo(_PROFILE.format(path=_literal_pattern(os.path.realpath(bwrap))), nl=False)
    if sys.stdout.isatty():
        progress(f"{namespaces.APPARMOR_REMEDY}.")


def _settings() -> "Settings":
    from vulcan.server.settings import BadSetting, Settings

    try:
        return Settings.load()
    except BadSetting as error:
        raise click.ClickException(str(error)) from error


def _variables(settings: "Settings") -> dict[str, str]:
    """Return the variables with which a service finds the same data, cache and programs as this command does."""
    names = [f"VULCAN_{field.upper()}" for field in settings.__struct_fields__]
    given = {name: os.environ[name] for name in names if os.environ.get(name) and name not in _SECRET_VARIABLES}
    return {"PATH": os.environ.get("PATH", os.defpath), **given, "VULCAN_CACHE_DIR": str(settings.cache_path)}


def _user_name() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())


def _quoted(word: str) -> str:
    """Return a word as systemd reads it back unchanged."""
    escaped = _one_line(word).replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"'


def _literal_pattern(path: str) -> str:
    """Return the AppArmor pattern that matches only this path."""
    return re.sub(r'[\\"*?\[\]{}^,@]', lambda special: f"\\{special[0]}", _one_line(path))


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise click.ClickException(f"{text!r} cannot be written into the file, since it holds a control character")
    return text
