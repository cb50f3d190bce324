"""Adds Perl to the catalog of any Python that has this directory on its path. Nothing else in Vulcan knows of Perl."""

from collections.abc import AsyncGenerator
from pathlib import Path

from vulcan.catalog.entries import Feature, Runtime, SnippetCommands, Toolchain
from vulcan.catalog.plans import Inputs, Plan, Step
from vulcan.catalog.runtimes import RUNTIMES

_CHECK = ("perl", "-c", "-")


def _plan(program: Inputs) -> Plan:
    run = Step(files=program.as_entry(program.code), argv=("perl", program.entry_argument, *program.args))
    return Plan(run=run, checks=(_CHECK,))


async def _find(_configured: str) -> AsyncGenerator[Toolchain, None]:
    from vulcan.server import binaries

    version = await binaries.version_of(Path("/usr/bin/perl"))
    yield Toolchain(version=binaries.dotted(version), found_at=Path("/usr/bin/perl"))


RUNTIMES["perl"] = Runtime(
    name="perl",
    title="Perl",
    plan=_plan,
    runs_on=frozenset({Feature.HOST_SYSTEM}),
    default_isolation="gvisor",
    aliases=("perl5",),
    extensions=(".pl",),
    entry_file="main.pl",
    service_format="perl_source",
    snippet=SnippetCommands(in_image=("perl",), checks=(_CHECK,)),
    find_toolchains=_find,
    test_program="exit 42",
)
