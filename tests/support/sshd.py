"""A real OpenSSH server on a free loopback port, for the tests' own user."""

import getpass
import os
import socket
import subprocess
from contextlib import contextmanager, suppress

import asyncssh

from tests.support.server import free_port
from tests.support.waiting import until

SSHD = "/usr/sbin/sshd"


@contextmanager
def sshd(directory):
    """Yields a job's serverDetails. The known hosts are in `directory`."""
    host_key, user_key, port = *(asyncssh.generate_private_key("ssh-ed25519") for _ in "ab"), free_port()
    (directory / "host").touch(0o600)
    host_key.write_private_key(directory / "host")
    user_key.write_public_key(directory / "authorized")
    (directory / "known_hosts").write_bytes(b"[127.0.0.1]:%d %s" % (port, host_key.export_public_key()))
    options = {
        "ListenAddress": f"127.0.0.1:{port}",
        "HostKey": directory / "host",
        "AuthorizedKeysFile": directory / "authorized",
    }
    options |= {"StrictModes": "no", "PidFile": "none", "UsePAM": "no", "PasswordAuthentication": "no"}
    if os.getuid() == 0:
        # It insists on this as root. Its package leaves making it to the service.
        os.makedirs("/run/sshd", exist_ok=True)

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    command = [SSHD, "-D", "-f", "/dev/null", "-E", directory / "sshd.log", *(f"-o{k}={v}" for k, v in options.items())]
    with subprocess.Popen(command) as server:
        try:
            until(listens, what="sshd's start")
            key = user_key.export_private_key("pkcs8-pem", "open sesame").decode()
            yield {
                "host": "127.0.0.1",
                "port": port,
                "username": getpass.getuser(),
                "privateKey": key,
                "passphrase": "open sesame",
            }
        finally:
            server.terminate()
