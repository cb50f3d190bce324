"""Running the client's commands against a server, as a tenant of their own."""

import json
import subprocess
import uuid

from tests.support.server import VULCAN, environment


def _is_crash(stderr):
    """Return whether the command has printed a traceback of its own, and not one of the program that it ran."""
    return "Traceback" in stderr and 'File "/workspace/' not in stderr


class Commands:
    def __init__(self, server, directory):
        self.directory = directory
        self.env = environment(directory, url=server.url, tenant=f"t{uuid.uuid4().hex}")

    def __call__(self, *arguments, expect=0, stdin=b""):
        done = subprocess.run(
            [VULCAN, *map(str, arguments)], env=self.env, cwd=self.directory, input=stdin, capture_output=True
        )
        self.stderr = done.stderr.decode()
        assert (done.returncode, _is_crash(self.stderr)) == (expect, False), self.stderr
        return done.stdout.decode()

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json"))
