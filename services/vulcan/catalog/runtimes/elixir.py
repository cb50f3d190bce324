"""Elixir, for services only: a BEAM of the service's own starts the first module of main.ex."""

import re
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path

from vulcan.catalog.entries import Feature, Runtime, Toolchain
from vulcan.catalog.plans import GUEST_CODE, Inputs, Plan, Step

_ENTRY_FILE = "main.ex"
_VITALS_FILE = "/tmp/.vitals"


def _plan(program: Inputs) -> Plan:
    # The BEAM would start threads for each of the host's cores, and spin them while it waits.
    threads = f"+S {program.cpus}:{program.cpus} +SDcpu 1:1 +SDio 2"
    flags = f"{threads} +sbwt none +sbwtdcpu none +sbwtdio none +P 65536 +Q 4096"
    # Without a file for the vitals, the script only compiles the service.
    check = ("elixir", "--erl", flags, f"{GUEST_CODE}/service.exs", program.entry_argument)
    run = Step(
        files=program.as_entry(_without_mark(program.code)),
        argv=(*check, _VITALS_FILE),
        env={"ERL_CRASH_DUMP_SECONDS": "0"},
        out_of_memory=b"Cannot allocate",
    )
    return Plan(run=run, checks=(check,))


def _without_mark(code: str) -> str:
    """Return the code without a byte-order mark."""
    return code.removeprefix("\ufeff")


async def _find(_configured: str) -> AsyncGenerator[Toolchain, None]:
    """Find the system's Elixir, which machines see as it is."""
    from vulcan.server import binaries

    executable = Path("/usr/bin/elixir").resolve()
    with suppress(OSError):
        # Asking Elixir for its version would start a BEAM.
        application = (executable.parents[1] / "lib/elixir/ebin/elixir.app").read_text()
        if version := re.search(r'vsn,\s*"([^"]+)"', application):
            yield Toolchain(version=version[1], found_at=executable)
    raise binaries.Missing("Elixir, which only services use, is not in /usr/bin (Debian: apt install elixir)")


RUNTIME = Runtime(
    name="elixir",
    title="Elixir",
    plan=_plan,
    runs_on=frozenset({Feature.HOST_SYSTEM}),
    default_isolation="jail",
    entry_file=_ENTRY_FILE,
    normalize=_without_mark,
    for_workloads=False,
    service_format="elixir_source",
    find_toolchains=_find,
    hint="elixir needs Elixir installed in /usr (Debian: apt install elixir).",
    test_program="defmodule Test do\n  def start_link(_), do: System.halt(42)\nend\n",
    vitals_file=_VITALS_FILE,
)
