"""The runtimes that an operator describes in VULCAN_RUNTIMES_FILE. Each table of that TOML file becomes an entry."""

import re
import shutil
import tomllib
from collections.abc import AsyncGenerator, Iterable
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from vulcan.catalog.entries import CompilerFlags, Feature, Runtime, Toolchain
from vulcan.catalog.plans import Build, Inputs, Plan, Step, as_operand
from vulcan.catalog.runtimes import BUILT_IN, RUNTIMES
from vulcan.server import binaries

_ENTRY = "{entry}"
_PRODUCT = "{product}"
_COMPILER_ARGS = "{compiler_args}"
_PRODUCT_PATH = "/tmp/main"
# A machine has these of the host's directories of commands.
_SYSTEM_PATH = "/usr/bin:/bin"
# Its build is as well confined as the program, so it may be given anything.
_ANY_FLAGS = CompilerFlags(pattern=r".*", summary="any that has no line break")
_NAME = re.compile(r"[a-z][a-z0-9_-]{0,31}")

_Command = Annotated[list[str], Meta(min_length=1)]


class BadRuntimesFile(Exception):
    """The file cannot be used. The message says where and why."""


class _Description(Struct, forbid_unknown_fields=True, kw_only=True):
    """One table of the file. docs/runtimes.md explains its keys."""

    extensions: Annotated[list[Annotated[str, Meta(pattern=r"^\.[a-z0-9+]+$")]], Meta(min_length=1)]
    run: _Command
    test: Annotated[str, Meta(min_length=1)]
    build: _Command | None = None
    version: _Command | None = None
    title: str = ""
    aliases: list[Annotated[str, Meta(pattern=r"^[a-z0-9_+#-]+$")]] = []
    entry_file: Annotated[str, Meta(pattern=r"^\w[\w.-]*$")] | None = None
    env: dict[str, str] = {}
    mounts: list[Annotated[str, Meta(pattern=r"^/(opt|srv|usr/local|var/lib)(/[^/.][^/]*)+$")]] = []
    out_of_memory: str = ""

    def plan(self, program: Inputs) -> Plan:
        run = Step(
            files=program.as_entry(program.code),
            argv=(*_filled(self.run, program), *program.args),
            env=self.env,
            out_of_memory=self.out_of_memory.encode(),
            has_deep_stack=True,
        )
        if self.build is None:
            return Plan(run=run)
        compile_ = Step(files=program.all_files(), argv=_filled(self.build, program), env=self.env)
        build = Build(step=compile_, product=_PRODUCT_PATH, toolchain=program.version, may_run_code=True)
        return Plan(run=run, build=build)

    async def find_toolchains(self, _configured: str) -> AsyncGenerator[Toolchain, None]:
        command, *arguments = self.version or [(self.build or self.run)[0], "--version"]
        found = shutil.which(command, path=_SYSTEM_PATH)
        if found is None:
            raise binaries.Missing(f"{command} is not installed. Outside /usr/bin it needs its full path, and `mounts`")
        for mount in self.mounts:
            if not Path(mount).exists():
                raise binaries.Missing(f"{mount}, which is among its `mounts`, does not exist")
        version = await binaries.version_of(Path(found), *arguments)
        mounts = {mount: Path(mount) for mount in self.mounts}
        yield Toolchain(version=binaries.dotted(version), found_at=Path(found), mounts=mounts)
        raise binaries.Missing(f"there is no other {command}")


def load(path: Path) -> None:
    """Make the catalog hold the file's runtimes beside the built-in ones, or raise BadRuntimesFile."""
    try:
        tables = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise BadRuntimesFile(f"cannot read it: {error.strerror}") from None
    except UnicodeDecodeError:
        raise BadRuntimesFile("it is not UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise BadRuntimesFile(f"it is not TOML: {error}") from None
    entries = [_entry(name, table) for name, table in tables.items()]
    _require_distinct([*BUILT_IN, *entries])
    RUNTIMES.update({entry.name: entry for entry in entries})


def _entry(name: str, table: object) -> Runtime:
    if not _NAME.fullmatch(name):
        raise BadRuntimesFile(f"[{name}]: a name is up to 32 lower-case letters, digits, '_' or '-', a letter first")
    try:
        described = msgspec.convert(table, _Description)
    except msgspec.ValidationError as error:
        keys = ", ".join(_Description.__struct_fields__)
        raise BadRuntimesFile(f"[{name}]: {str(error).replace('`$.', '`')}; a runtime is a table of {keys}") from None
    if described.build and not any(_PRODUCT in word for word in described.build):
        raise BadRuntimesFile(f"[{name}]: `build` must make the file {_PRODUCT}")
    if not described.build and any(_PRODUCT in word for word in described.run):
        raise BadRuntimesFile(f"[{name}]: `run` names {_PRODUCT}, but there is no `build` to make it")
    return Runtime(
        name=name,
        title=described.title or name,
        plan=described.plan,
        runs_on=frozenset({Feature.HOST_SYSTEM}),
        default_isolation="gvisor",
        aliases=tuple(described.aliases),
        extensions=tuple(described.extensions),
        entry_file=described.entry_file or f"main{described.extensions[0]}",
        is_compiled=described.build is not None,
        compiler_flags=_ANY_FLAGS if _COMPILER_ARGS in (described.build or ()) else None,
        find_toolchains=described.find_toolchains,
        hint=f"{name} needs its toolchain, and the same VULCAN_RUNTIMES_FILE on every node.",
        test_program=described.test,
    )


def _filled(command: list[str], program: Inputs) -> tuple[str, ...]:
    """Return a command with the program's values in place of the placeholders."""
    words: list[str] = []
    for word in command:
        if word == _COMPILER_ARGS:
            words += program.compiler_args
        else:
            words.append(word.replace(_PRODUCT, _PRODUCT_PATH).replace(_ENTRY, as_operand(program.entry)))
    return tuple(words)


def _require_distinct(entries: Iterable[Runtime]) -> None:
    owners: dict[str, str] = {}
    for entry in entries:
        for word in (entry.name, *entry.aliases, *entry.extensions):
            if word in owners:
                raise BadRuntimesFile(f"[{entry.name}]: {word!r} belongs to the runtime {owners[word]} already")
            owners[word] = entry.name
