"""Tells what on this host may keep a jail from making its user namespaces, and how to lift that."""

from contextlib import suppress
from pathlib import Path

APPARMOR_REMEDY = (
    "Run `vulcan setup apparmor | sudo tee /etc/apparmor.d/vulcan` and `sudo apparmor_parser -r /etc/apparmor.d/vulcan`"
)
_UBUNTUS_RESTRICTION = "proc/sys/kernel/apparmor_restrict_unprivileged_userns"
# Each of these turns user namespaces off when it is 0. It stands with a value that turns them on.
_SWITCHES = {"kernel.unprivileged_userns_clone": 1, "user.max_user_namespaces": 15000}
_CONTAINER_MARKS = (".dockerenv", "run/.containerenv", "run/secrets/kubernetes.io")


def remedy(root: Path = Path("/")) -> str:
    """Say what would let a jail start on the host whose files are below `root`."""
    for name, value in _SWITCHES.items():
        if _read(root / "proc/sys" / name.replace(".", "/")) == "0":
            setting = f"`echo {name}={value} | sudo tee /etc/sysctl.d/60-vulcan.conf`"
            return f"User namespaces are off. Run {setting} and `sudo sysctl --system`"
    if any((root / mark).exists() for mark in _CONTAINER_MARKS):
        return _for_a_container(root)
    if _is_restricted_by_apparmor(root):
        return f"AppArmor restricts user namespaces here. {APPARMOR_REMEDY}"
    if "Seccomp:\t2" in _read(root / "proc/self/status"):
        return (
            "Vulcan runs under a seccomp filter, which may forbid namespaces. In a systemd unit, remove "
            "RestrictNamespaces= and SystemCallFilter=; `vulcan setup systemd` prints a unit that is right"
        )
    return (
        "The jail needs unprivileged user namespaces, and a /proc of which no part is covered, as it is by a systemd "
        "unit's ProtectKernelTunables= or ProtectKernelLogs="
    )


def _for_a_container(root: Path) -> str:
    advice = "A container needs the security options seccomp=unconfined, apparmor=unconfined and systempaths=unconfined"
    if _read(root / _UBUNTUS_RESTRICTION) == "1":
        return (
            f"{advice}. On this host it needs the profile `vulcan` in place of apparmor=unconfined. {APPARMOR_REMEDY}"
        )
    return advice


def _is_restricted_by_apparmor(root: Path) -> bool:
    is_confined = _read(root / "proc/self/attr/apparmor/current").endswith("(enforce)")
    confines_bwrap = (root / "etc/apparmor.d/bwrap-userns-restrict").exists()
    return _read(root / _UBUNTUS_RESTRICTION) == "1" or is_confined or confines_bwrap


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text().strip()
    return ""
