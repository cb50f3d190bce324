"""A Debian guest under QEMU. It has no way out, and is reached by SSH on a loopback port. Its disk is never changed."""

import os
import shlex
import subprocess
from contextlib import contextmanager

from tests.hosts import disk
from tests.support.server import free_port
from tests.support.waiting import until

_MEMORY_MB = 6144
_BOOT_TIMEOUT_S = 600
_COMMAND_TIMEOUT_S = 1800
# Under emulation, the kernel's hardening would double the time of every test.
_KERNEL_OPTIONS = "root=/dev/vda rw console=ttyS0 quiet mitigations=off init_on_alloc=0"


class Guest:
    def __init__(self, built, port):
        self._built = built
        self._port = port

    def ssh(self, user, *options):
        """Return the command that logs in as a user. Each login is a session of its own."""
        settings = ("StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null", "LogLevel=ERROR", "BatchMode=yes")
        command = ["ssh", "-F", "none", "-i", self._built / "key", "-p", str(self._port), *options]
        return [*command, *(f"-o{setting}" for setting in settings), f"{user}@127.0.0.1"]

    def attempt(self, script, *, user="root", stdin=b""):
        """Run a shell script, and return its exit status and all that it printed."""
        done = subprocess.run(
            [*self.ssh(user), f"set -e; {script}"],
            input=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=_COMMAND_TIMEOUT_S,
        )
        return done.returncode, done.stdout.decode(errors="replace")

    def run(self, script, **options):
        """Run a shell script that must succeed, and return all that it printed."""
        status, printed = self.attempt(script, **options)
        assert status == 0, printed
        return printed

    def write(self, path, content, *, user="root"):
        quoted = shlex.quote(path)
        self.run(f'mkdir -p "$(dirname {quoted})"; cat >{quoted}', user=user, stdin=content)

    @contextmanager
    def forwarded(self, port):
        """Yield a URL on this host that leads to a port on the guest's loopback."""
        ours = free_port()
        with subprocess.Popen(self.ssh("root", "-N", "-q", "-L", f"127.0.0.1:{ours}:127.0.0.1:{port}")) as tunnel:
            try:
                yield f"http://127.0.0.1:{ours}"
            finally:
                tunnel.kill()

    def install(self, wheel):
        self.write(f"/tmp/{wheel.name}", wheel.read_bytes())
        self.run(f"{disk.VENV}/bin/pip install --quiet --no-index --no-deps --force-reinstall /tmp/{wheel.name}")


@contextmanager
def booted(suite, directory):
    """Yield a guest of a Debian suite, once it can be logged into. Its console is written to `directory`."""
    built = disk.ensure(suite)
    port = free_port()
    options = {
        "-accel": "tcg",
        "-cpu": "Nehalem,+rdrand",
        "-smp": "2",
        "-m": str(_MEMORY_MB),
        "-display": "none",
        "-serial": f"file:{directory}/console",
        "-kernel": built / "kernel",
        "-initrd": built / "initrd",
        "-append": _KERNEL_OPTIONS,
        "-drive": f"file={built}/disk,format=raw,if=virtio,snapshot=on",
        "-nic": f"user,model=virtio,restrict=on,hostfwd=tcp:127.0.0.1:{port}-:22",
    }
    command = ["qemu-system-x86_64", "-nodefaults", *(word for option in options.items() for word in option)]
    guest = Guest(built, port)
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, env=os.environ | {"TMPDIR": str(directory)}) as qemu:

        def has_booted():
            assert qemu.poll() is None, "QEMU has ended"
            probe = [*guest.ssh(disk.USER, "-oConnectTimeout=20"), "true"]
            return subprocess.run(probe, stdin=subprocess.DEVNULL, capture_output=True).returncode == 0

        try:
            until(has_booted, _BOOT_TIMEOUT_S, "the guest's boot")
            yield guest
        finally:
            qemu.kill()
