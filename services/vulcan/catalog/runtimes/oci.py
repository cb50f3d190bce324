"""OCI: an image's own command. As in Kubernetes, `command` replaces its entrypoint and `args` its cmd."""

from vulcan.catalog.entries import Feature, Runtime
from vulcan.catalog.plans import WORKSPACE, CannotPlan, Inputs, Plan, Step


def _plan(program: Inputs) -> Plan:
    image = program.image
    if image is None:
        raise CannotPlan("the runtime oci needs an `image`")
    if program.command:
        argv = (*program.command, *program.args)
    elif program.args:
        argv = (*image.entrypoint, *program.args)
    else:
        argv = (*image.entrypoint, *image.cmd)
    # The agent would take a name that starts with "@" for one of its own standbys.
    if not argv or not argv[0] or argv[0].startswith("@"):
        raise CannotPlan(f"{image.reference} names no program to run: give a `command`")
    return Plan(run=Step(files={}, argv=argv, cwd=image.working_dir or WORKSPACE))


RUNTIME = Runtime(
    name="oci",
    title="OCI",
    plan=_plan,
    runs_on=frozenset({Feature.IMAGE}),
    default_isolation="gvisor",
    takes_image=True,
    service_format="oci",
    hint="oci needs skopeo and umoci.",
    when_found="skopeo and umoci are installed",
)
