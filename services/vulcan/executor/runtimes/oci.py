"""OCI: an image's own command. As in Kubernetes, `command` replaces its entrypoint and `args` its cmd."""

from vulcan.executor.node.images import Image
from vulcan.executor.node.tools import SetupFailed
from vulcan.executor.runtimes.base import Inputs, Plan, Step
from vulcan.guest import layout

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def plan(inputs: Inputs) -> Plan:
    if inputs.image is None:
        raise SetupFailed("the runtime oci needs an `image`")
    program, image = inputs.program, inputs.image.process
    if program.command:
        argv = (*program.command, *program.args)
    else:
        argv = (*(image.entrypoint or ()), *(program.args or image.cmd or ()))
    if not argv or not argv[0] or argv[0].startswith("@"):
        raise SetupFailed(f"{inputs.image.reference} names no program to run: give a `command`")
    return Plan(run=Step(files={}, argv=argv, cwd=image.working_dir or layout.WORKSPACE))


def environment(image: Image) -> dict[str, str]:
    pairs = (entry.partition("=") for entry in image.process.env or ())
    return {"PATH": _PATH} | {name: value for name, _, value in pairs if name}
