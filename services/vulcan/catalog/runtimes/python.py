"""Python: `python main.py`, forked from the machine's agent."""

import re
import sys
from collections.abc import AsyncGenerator
from pathlib import Path

from vulcan.catalog.entries import Feature, Runtime, SnippetCommands, Toolchain
from vulcan.catalog.plans import Inputs, Plan, Step

# The interpreter's path inside every machine.
INTERPRETER = "/usr/local/bin/python3"
ENTRY_FILE = "main.py"
STANDBY = ("@python",)

_CHECK = (INTERPRETER, "-I", "-m", "py_compile")
_MIN_VERSION = (3, 11)
_DESCRIBE_ITSELF = (
    "import ctypes, json, os, site, sys, sysconfig; print(json.dumps([sys.version_info[:3], sys.base_prefix,"
    " os.path.realpath(sys.executable), sys.platlibdir, sysconfig.get_config_var('INSTSONAME') or '',"
    " site.getsitepackages([sys.base_prefix])]))"
)
_PIP = "/opt/pip/pip"
_PIP_COMMAND = f'#!/bin/sh\nexec {INTERPRETER} -m pip "$@"\n'
# Programs cannot import the distribution's packages. Its own commands need them, so they are mounted below this.
_DISTRIBUTIONS_PACKAGES = "/opt/distribution"
_FOR_COMMANDS = (
    'import sys; any(word.startswith(("/usr/bin/", "/bin/")) for word in sys.argv[:1]) and sys.path.extend({})\n'
)
# An encoding declaration on the first or second line. The group is all that comes before the encoding's name.
_DECLARED_ENCODING = re.compile(r"\A((?:[^\n]{0,500}\n)??\ufeff?[ \t\f]*#[^\n]{0,500}?coding[:=][ \t]*)[-\w.]+")
_SEARCHED_CHARACTERS = 16 << 10


def _plan(program: Inputs) -> Plan:
    files = program.as_entry(_declaring_utf8(program.code))
    arguments = (program.entry_argument, *program.args)
    if program.needs_cold_start("PYTHON"):
        run = Step(files=files, argv=(INTERPRETER, *arguments))
    else:
        run = Step(files=files, argv=arguments, standby=STANDBY)
    return Plan(run=run, checks=((*_CHECK, program.entry_argument),))


def _declaring_utf8(code: str) -> str:
    """Return the code with any encoding declaration changed to UTF-8, which is how it will be stored."""
    declared = _DECLARED_ENCODING.match(code, 0, _SEARCHED_CHARACTERS)
    if declared is None:
        return code
    return f"{declared[1]}utf-8{code[declared.end() :]}"


def _find(configured: str) -> AsyncGenerator[Toolchain, None]:
    import shutil

    from vulcan.server import binaries

    candidates = [configured] if configured else ["/usr/bin/python3", sys.executable]
    installed = [Path(found) for candidate in candidates if (found := shutil.which(candidate))]
    otherwise = f"{configured or 'python3'} is not Python 3.11 or later with ctypes: set VULCAN_PYTHON to one"
    return binaries.suitable(installed, _examine, otherwise)


async def _examine(candidate: Path) -> Toolchain | None:
    import msgspec

    from vulcan.server import binaries

    answer = await binaries.ask(str(candidate), "-I", "-S", "-c", _DESCRIBE_ITSELF)
    shape = tuple[tuple[int, int, int], str, str, str, str, list[str]]
    try:
        version, prefix, executable, libdir, library, packages = msgspec.json.decode(answer, type=shape)
    except msgspec.DecodeError:
        return None
    if version < _MIN_VERSION:
        return None
    toolchain = _toolchain(binaries.dotted(version), Path(prefix), Path(executable), libdir, library)
    return _with_commands(toolchain, Path(prefix), [Path(directory) for directory in packages])


def _toolchain(version: str, prefix: Path, executable: Path, libdir: str, library: str) -> Toolchain:
    """Say how an interpreter appears in a machine. `library` is the file name of its libpython."""
    mounts: dict[str, Path] = {}
    links: dict[str, str] = {}
    env: dict[str, str] = {}
    if executable.parent == Path("/usr/bin"):
        inside = str(executable)
        standard_library = prefix / libdir / f"python{version.rpartition('.')[0]}"
        files = {inside: executable, str(standard_library): standard_library}
    else:
        # It may live in a home directory, of which a program should see nothing.
        inside = f"/opt/python/bin/{executable.name}"
        mounts = {inside: executable, f"/opt/python/{libdir}": prefix / libdir}
        files = mounts
        if ".so" in library and (prefix / libdir / library).exists():
            # A shared build looks for its library where it was installed.
            links[f"/opt/python/shared/{library}"] = f"../{libdir}/{library}"
            env["LD_LIBRARY_PATH"] = "/opt/python/shared"
    links[INTERPRETER] = inside
    links["/usr/local/bin/python"] = inside
    return Toolchain(version=version, found_at=executable, mounts=mounts, links=links, env=env, files=files)


def _with_commands(toolchain: Toolchain, prefix: Path, package_directories: list[Path]) -> Toolchain:
    """Add pip, and what the host's commands that are written in Python need. All other packages stay hidden."""
    from vulcan.server import binaries

    pip = {_PIP: binaries.package_directory("pip")}
    is_the_systems = not toolchain.mounts
    # Only the distribution installs in /usr/lib, unless Vulcan itself has been put there.
    shown = {
        f"{_DISTRIBUTIONS_PACKAGES}/{number}": directory
        for number, directory in enumerate(package_directories)
        if is_the_systems and directory.is_dir() and directory.parts[2].startswith("lib")
        if not (directory / "vulcan").exists()
    }
    inside = prefix if is_the_systems else Path("/opt/python")
    links = dict(toolchain.links)
    texts = {f"/usr/local/bin/{name}": _PIP_COMMAND for name in ("pip", "pip3")}
    for directory in package_directories:
        place = inside / directory.relative_to(prefix)
        links[f"{place}/pip"] = _PIP
        if directory in shown.values():
            texts[f"{place}/commands.pth"] = _FOR_COMMANDS.format(list(shown))
    return toolchain._replace(
        mounts={**toolchain.mounts, **pip, **shown}, links=links, texts=texts, files={**toolchain.files, **pip}
    )


RUNTIME = Runtime(
    name="python",
    title="Python",
    plan=_plan,
    runs_on=frozenset({Feature.HOST_SYSTEM, Feature.COPIED_SYSTEM}),
    default_isolation="microvm",
    aliases=("python3",),
    extensions=(".py",),
    entry_file=ENTRY_FILE,
    normalize=_declaring_utf8,
    service_format="python_source",
    snippet=SnippetCommands(in_image=("python3",), checks=(("python3", "-I", "-m", "dis", "-"),)),
    remote_interpreter="python3",
    uses_environments=True,
    find_toolchains=_find,
    setting="python",
    test_program="raise SystemExit(42)",
    is_quick_to_test=True,
    warm_at_start=True,
    sample=(
        'import time\n\nfor n in range(1, 4):\n    print(f"step {n}", flush=True)\n    time.sleep(0.3)\nprint(6 * 7)\n'
    ),
)
