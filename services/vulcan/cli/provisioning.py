"""The operator's commands that prepare a node: `setup`, `env` and `images`.

They work on this host's store, not through a server. A running server sees their changes by itself.
"""

import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from vulcan import catalog
from vulcan.catalog.isolations import JAIL
from vulcan.cli import host_files, tables
from vulcan.cli.groups import Group
from vulcan.cli.options import AS_JSON
from vulcan.cli.printing import progress

if TYPE_CHECKING:
    from vulcan.executor.backends.registry import Registry
    from vulcan.executor.node.host import Host


def _on_this_node(work: Callable[["Host"], Awaitable[None]], backends: str = "") -> None:
    """Open this host, do some work with it, and turn the failures that an operator can mend into messages.

    `backends` takes the place of VULCAN_BACKENDS.
    """
    import logging

    import uvloop
    from msgspec.structs import replace

    from vulcan.executor.node.host import open_host
    from vulcan.executor.node.store import Store
    from vulcan.executor.node.tools import SetupFailed
    from vulcan.machine.link import MachineLost
    from vulcan.server.binaries import Missing
    from vulcan.server.settings import BadSetting, Settings
    from vulcan_events.image import BadReference

    async def run(directory: Path) -> None:
        settings = replace(Settings.load(), backends=backends)
        # A server makes do without its cache directory, but what is made here would be lost.
        Store(settings.cache_path)
        async with open_host(settings, directory) as host:
            await work(host)
            for account in host.replacements.values():
                progress(f"Note: {account}")

    # A server's warnings would be printed without their fields.
    logging.disable(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory(prefix="vulcan-setup-") as directory:
            uvloop.run(run(Path(directory)))
    except (BadReference, BadSetting, MachineLost, Missing, OSError, SetupFailed) as error:
        raise click.ClickException(str(error)) from error


def _require(host: "Host", *names: str) -> None:
    """Raise Missing unless the host has each of these runtimes, or the jail."""
    for name in names:
        if name in host.missing:
            raise host.missing[name]


async def _settle_bubblewrap(host: "Host") -> None:
    """Give the host the bubblewrap that a server would use, which opening the jail chooses."""
    from vulcan.executor.backends.jail import open_jails

    _require(host, JAIL)
    async with open_jails(host):
        pass


@click.group(cls=Group)
def setup() -> None:
    """Prepare this host: build what a backend or a runtime needs, or print a file for its system."""


setup.add_command(host_files.print_unit)
setup.add_command(host_files.print_profile)


@setup.command("microvm")
def setup_microvm() -> None:
    """Build the guest image and its snapshot, and try each interpreter in it."""

    async def work(host: "Host") -> None:
        from vulcan.executor.backends import microvm
        from vulcan.executor.backends.base import CAVEAT
        from vulcan.executor.backends.registry import open_registry

        async with open_registry(host) as registry:
            if JAIL not in registry.backends:
                raise registry.unavailable["microvm"]
            async with microvm.opening(host) as backend:
                await backend.set_up(progress)
            await registry.open_what_is_missing()
            await _try_interpreters(host, registry)
        details = backend.capabilities.details
        click.echo(f"microvm is ready, under {details['accelerator']}")
        if CAVEAT in details:
            progress(f"`auto` will now choose it, but {details[CAVEAT]}. VULCAN_ROUTES can send work elsewhere.")

    _on_this_node(work, backends="microvm")


async def _try_interpreters(host: "Host", registry: "Registry") -> None:
    """Run the test program of each interpreter in a microVM, and report those that will not be offered there."""
    import asyncio
    from contextlib import aclosing

    from vulcan.executor.probes import Probes
    from vulcan.server.binaries import Broken
    from vulcan_events.node import Needs

    async with aclosing(Probes(host, registry)) as probes:
        for name in catalog.guest_image_runtimes():
            if name in host.toolchains:
                progress(f"Trying {catalog.runtime(name).title}")
                try:
                    await probes.require(Needs("microvm", name), asyncio.Event())
                except Broken as error:
                    progress(f"Warning: {error}")


def _add_library_command(runtime: catalog.Runtime) -> None:
    """Add `vulcan setup <runtime>`, which compiles the runtime's standard library."""
    title = runtime.title

    async def work(host: "Host") -> None:
        from vulcan.executor.attempts.libraries import CompiledLibrary
        from vulcan.executor.backends.jail import open_jails

        _require(host, JAIL, runtime.name)
        version = host.toolchains[runtime.name].version
        progress(f"Compiling the standard library of {title} {version}; this can take a minute or two")
        async with open_jails(host) as (_, jail):
            await CompiledLibrary(host, runtime).ensure(jail)
        click.echo(f"{runtime.name} is ready")

    @setup.command(
        runtime.name,
        help=f"Compile {title}'s standard library now. Otherwise a server does it after its first {title} workload.",
    )
    def compile_library() -> None:
        _on_this_node(work)


for _runtime in catalog.all_runtimes():
    if _runtime.library_cache:
        _add_library_command(_runtime)


@click.group(cls=Group)
def env() -> None:
    """Sets of packages that workloads can ask for by name."""


@env.command("add", context_settings={"ignore_unknown_options": True})
@click.argument("name")
@click.argument("words", nargs=-1, type=click.UNPROCESSED, metavar="[--pip PACKAGE...] [--npm PACKAGE...]")
def add_environment(name: str, words: tuple[str, ...]) -> None:
    """Install packages as the environment NAME, replacing one of that name."""
    packages = _packages_by_option(words)

    async def work(host: "Host") -> None:
        await host.environments.add(name, packages["--pip"], packages["--npm"], progress)
        click.echo(f'Ready: add "environment": "{name}" to a request')

    _on_this_node(work)


def _packages_by_option(words: tuple[str, ...]) -> dict[str, list[str]]:
    """Return the words that follow --pip and those that follow --npm. A click option cannot take several."""
    packages: dict[str, list[str]] = {"--pip": [], "--npm": []}
    option = None
    for word in words:
        if word in packages:
            option = word
        elif option is None or word.startswith("-"):
            raise click.UsageError(f"expected --pip or --npm and then packages, not {word!r}")
        else:
            packages[option].append(word)
    if not any(packages.values()):
        raise click.UsageError("name at least one package after --pip or --npm")
    return packages


@env.command("list")
@AS_JSON
def list_environments(as_json: bool) -> None:
    """Show this node's environments."""

    async def work(host: "Host") -> None:
        rows = [
            {"name": each.name, "pip": each.pip, "npm": each.npm, "problem": host.environments.problem(each)}
            for each in host.environments.all()
        ]
        tables.show(rows, as_json=as_json, empty="There are no environments.")

    _on_this_node(work)


@env.command("remove")
@click.argument("name")
def remove_environment(name: str) -> None:
    """Delete the environment NAME."""

    async def work(host: "Host") -> None:
        host.environments.remove(name)

    _on_this_node(work)


@click.group(cls=Group)
def images() -> None:
    """The OCI images that this node holds."""


@images.command("import")
@click.argument("path", type=click.Path(exists=True, path_type=Path))
@click.argument("name")
@click.option("--tag", default="", help="Which image to take, where PATH holds several.")
def import_image(path: Path, name: str, tag: str) -> None:
    """Store the OCI layout or `docker save` archive at PATH as the image NAME."""

    async def work(host: "Host") -> None:
        from vulcan_events.image import canonical

        await _settle_bubblewrap(host)
        image = await host.images.import_from(path, canonical(name), tag, progress)
        click.echo(f"{image.reference}\t{image.digest}")

    _on_this_node(work)


@images.command("pull")
@click.argument("name")
def pull_image(name: str) -> None:
    """Fetch NAME from its registry now, or again if its tag has moved."""

    async def work(host: "Host") -> None:
        from vulcan_events.image import canonical

        await _settle_bubblewrap(host)
        image = await host.images.pull(canonical(name), progress)
        click.echo(f"{image.reference}\t{image.digest}")

    _on_this_node(work)


@images.command("list")
@AS_JSON
def list_images(as_json: bool) -> None:
    """Show the stored images."""

    async def work(host: "Host") -> None:
        rows = [{"name": each.reference, "digest": each.digest, "bytes": each.size_bytes} for each in host.images.all()]
        tables.show(rows, as_json=as_json, empty="There are no images.")

    _on_this_node(work)


@images.command("remove")
@click.argument("name")
def remove_image(name: str) -> None:
    """Delete the image NAME, and any files that no image uses."""

    async def work(host: "Host") -> None:
        from vulcan_events.image import canonical

        await host.images.remove(canonical(name))

    _on_this_node(work)
