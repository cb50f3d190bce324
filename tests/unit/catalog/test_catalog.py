import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from msgspec.structs import replace

from tests.support.nodes import node
from vulcan import catalog
from vulcan.catalog import plans, tables
from vulcan.catalog.entries import Feature, Isolation
from vulcan.catalog.isolations import ISOLATIONS
from vulcan.catalog.routing import Router, isolation_name
from vulcan.guest import layout
from vulcan.server.settings import Settings
from vulcan_events.node import Needs
from vulcan_events.remote import JOB_TYPES

DOCS = Path(__file__).parents[3] / "docs"
CONTEST_LANGUAGES = ["c", "cpp", "java", "rust", "typescript"]
EACH_RUNTIME = pytest.mark.parametrize("runtime", catalog.all_runtimes(), ids=lambda runtime: runtime.name)


def test_the_docs_show_the_catalogs_runtimes():
    assert tables.runtimes_table() in (DOCS / "runtimes.md").read_text()


def test_the_docs_show_the_catalogs_isolations():
    assert tables.isolations_table() in (DOCS / "backends.md").read_text()


def test_importing_the_catalog_loads_nothing_heavy():
    heavy = {"asyncio", "ctypes", "msgspec", "vulcan_events", "vulcan.server", "vulcan.executor", "vulcan.api"}
    probe = f"import sys, vulcan.catalog; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", probe]) == b"[]\n"


def test_its_paths_are_those_of_a_machine():
    assert plans.WORKSPACE == layout.WORKSPACE
    assert f"{layout.HOME}/guest" == plans.GUEST_CODE


def test_each_backend_lists_its_runtimes_in_the_order_that_clients_know():
    assert {name: catalog.runtimes_on(name) for name in catalog.isolation_names()} == {
        "microvm": ["python", "go", "bash", "node", "c", "cpp", "rust", "typescript"],
        "gvisor": ["oci", "python", "bash", "go", "node", "elixir", *CONTEST_LANGUAGES],
        "jail": ["python", "bash", "go", "node", "elixir", *CONTEST_LANGUAGES],
        "isolate": ["node", "wasm", "typescript"],
    }


def test_no_two_runtimes_share_a_name_an_alias_or_an_extension():
    words = [word for each in catalog.all_runtimes() for word in (each.name, *each.aliases, *each.extensions)]
    assert len(words) == len(set(words))


def test_the_scripts_of_remote_jobs_are_those_of_the_workers_contract():
    assert set(catalog.remote_interpreters()) == {name for name, kind in JOB_TYPES.items() if kind == "script"}


@pytest.mark.parametrize("name", catalog.isolation_names())
def test_an_isolation_names_an_opener_that_exists(name):
    assert callable(pkgutil.resolve_name(catalog.isolation(name).opener))


@EACH_RUNTIME
def test_a_runtimes_default_isolation_can_run_it(runtime):
    assert runtime.default_isolation in catalog.isolations_for(runtime.name)


@EACH_RUNTIME
def test_a_runtime_names_only_settings_that_exist(runtime):
    if runtime.setting:
        assert hasattr(Settings(), runtime.setting)
    if runtime.library_cache:
        assert hasattr(Settings(), runtime.library_cache.packages_setting)


@EACH_RUNTIME
def test_a_runtimes_plan_agrees_with_its_entry(runtime):
    image = plans.ImageCommand("example.test/app:1", entrypoint=(), cmd=("true",), working_dir="")
    inputs = plans.Inputs(cpus=1, mem_mb=64, version="1.2.3", code="()", entry=runtime.entry_file or "", image=image)
    plan = runtime.plan(inputs)
    assert (plan.build is not None) == runtime.is_compiled
    if not runtime.takes_image:
        first_step = plan.build.step if plan.build else plan.run
        assert first_step.files[runtime.entry_file] == b"()"


@pytest.fixture
def new_isolation(monkeypatch):
    entry = Isolation(
        name="vault", opener="example:open_vault", features=frozenset({Feature.HOST_SYSTEM}), strength=3, summary="New"
    )
    monkeypatch.setitem(ISOLATIONS, entry.name, entry)


@pytest.mark.usefixtures("new_isolation")
class TestAnIsolationThatIsOnlyAnEntry:
    def test_runs_the_runtimes_that_its_features_allow(self):
        assert catalog.runtimes_on("vault") == ["python", "node", "bash", "go", "elixir", *CONTEST_LANGUAGES]

    def test_may_be_named_by_clients_and_operators(self):
        assert isolation_name("Vault") == "vault"
        assert Settings.load({"VULCAN_BACKENDS": "vault"}).wanted_backends() == ["vault"]

    def test_is_routed_to_by_its_strength(self):
        jail = node("jail")
        vault = replace(jail, backends=(replace(jail.backends[0], isolation="vault"),))
        router = Router(Settings(min_isolation="gvisor"))
        assert router.resolve(Needs("auto", "python"), [jail, vault]) == "vault"

    def test_is_in_the_table_for_the_docs(self):
        runtimes = ", ".join(catalog.runtimes_on("vault"))
        assert f"| `vault` | {runtimes} | New | nothing |\n" in tables.isolations_table()
