import pytest
from msgspec.structs import replace

from tests.support.nodes import node
from vulcan import catalog
from vulcan.catalog.routing import Router, Unroutable, isolation_name, runtime_name
from vulcan.server.settings import BadSetting, Settings
from vulcan_events.node import Needs

EVERYTHING = [node(*catalog.isolation_names())]


def resolve(runtime, nodes, isolation="auto", **settings):
    return Router(Settings(**settings)).resolve(Needs(isolation, runtime), nodes)


def test_auto_follows_the_specified_table():
    table = {"node": "isolate", "wasm": "isolate", "python": "microvm", "go": "microvm", "oci": "gvisor"}
    assert {runtime: resolve(runtime, EVERYTHING) for runtime in table} == table


def test_auto_falls_from_microvm_to_gvisor_to_jail():
    assert resolve("python", [node("gvisor", "jail")]) == "gvisor"
    assert resolve("python", [node("jail")]) == "jail"


def test_auto_prefers_a_backend_that_is_up_but_accepts_one_that_is_down():
    down = node("microvm", name="n2", state="stopped")
    assert resolve("python", [down, node("jail")]) == "jail"
    assert resolve("python", [down]) == "microvm"
    assert resolve("python", [down, node("jail")], "microvm") == "microvm"


def test_an_explicit_isolation_is_never_replaced():
    with pytest.raises(Unroutable, match=r"no node offers python on microvm.*vulcan doctor"):
        resolve("python", [node("jail")], "microvm")


def test_an_environment_or_an_image_needs_a_node_that_has_it():
    router = Router(Settings())
    bare = node("microvm", "gvisor")
    equipped = replace(node("gvisor"), environments=("data",), images=("a.test/own:1",), registries=("b.test",))
    for image in ("a.test/own:1", "b.test/any:2"):
        assert router.resolve(Needs("auto", "oci", image=image), [bare, equipped]) == "gvisor"
    assert router.resolve(Needs("auto", "python", "data"), [bare, equipped]) == "gvisor"
    with pytest.raises(Unroutable, match=r"valid: data.*vulcan env add other"):
        router.resolve(Needs("auto", "python", "other"), [bare, equipped])
    with pytest.raises(Unroutable, match=r"allowed registries: b\.test.*vulcan images import"):
        router.resolve(Needs("auto", "oci", image="b.test.evil.test/any:2"), [bare, equipped])


def test_an_impossible_pair_lists_what_is_valid():
    with pytest.raises(Unroutable, match="valid for python: microvm, gvisor, jail"):
        resolve("python", EVERYTHING, "isolate")


def test_the_operator_overrides_the_table():
    assert resolve("python", EVERYTHING, routes="Python3=gvisor, js=jail") == "gvisor"


def test_nothing_falls_below_the_minimum():
    assert resolve("node", EVERYTHING, min_isolation="gvisor") == "microvm"
    assert resolve("python", EVERYTHING, min_isolation="microvm", routes="python=jail") == "microvm"
    with pytest.raises(Unroutable):
        resolve("python", [node("jail")], "auto", min_isolation="gvisor")
    with pytest.raises(Unroutable):
        resolve("python", EVERYTHING, "jail", min_isolation="gvisor")


def test_names_ignore_case_and_know_aliases():
    names = ["PYTHON3", "js", "JavaScript", "nodejs", "golang", "sh"]
    assert list(map(runtime_name, names)) == ["python", "node", "node", "node", "go", "bash"]
    assert isolation_name("MicroVM") == "microvm"


@pytest.mark.parametrize(("name", "value"), [("routes", "python"), ("routes", "wasm=jail"), ("min_isolation", "auto")])
def test_a_bad_routing_setting_is_named(name, value):
    with pytest.raises(BadSetting, match=f"VULCAN_{name.upper()}"):
        Router(Settings(**{name: value}))
