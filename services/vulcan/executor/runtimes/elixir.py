"""Elixir, for services: a BEAM of its own starts the first module of main.ex."""

from vulcan.executor.runtimes.base import Inputs, Plan, Step, source
from vulcan.guest import layout
from vulcan_events.program import ENTRY_FILES

VITALS = "/tmp/.vitals"
_ENTRY = ENTRY_FILES["elixir"]


def plan(inputs: Inputs) -> Plan:
    program, cpus = inputs.program, inputs.limits.cpus
    # The BEAM would start threads for each of the host's cores, and spin them while it waits.
    flags = f"+S {cpus}:{cpus} +SDcpu 1:1 +SDio 2 +sbwt none +sbwtdcpu none +sbwtdio none +P 65536 +Q 4096"
    command = ("elixir", "--erl", flags, f"{layout.HOME}/guest/service.exs")
    files, env = source(program, _ENTRY, program.code.removeprefix("\ufeff")), {"ERL_CRASH_DUMP_SECONDS": "0"}
    return Plan(
        run=Step(files=files, argv=(*command, _ENTRY, VITALS), env=env, out_of_memory=b"Cannot allocate"),
        checks=((*command, _ENTRY),),
    )
