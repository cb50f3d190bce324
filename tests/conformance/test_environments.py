"""Environments, installed by the real pip and npm from packages that the test makes."""

import json
import zipfile

import pytest

OFFLINE = {"PIP_NO_INDEX": "1", "npm_config_offline": "true"}


def add(server, name, word):
    """Add an environment with a package `greeting` for Python and for Node, which both hold this word."""
    place = server.directory / f"{name}-{word}"
    (place / "node").mkdir(parents=True)
    (place / "node/package.json").write_text(json.dumps({"name": "greeting", "version": "1.0.0"}))
    (place / "node/index.js").write_text(f"exports.word = '{word}'")
    wheel = place / "greeting-1-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("greeting.py", f"WORD = '{word}'\ndef main(): print(WORD)")
        archive.writestr("greeting-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: greeting\nVersion: 1\n")
        archive.writestr("greeting-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr("greeting-1.dist-info/entry_points.txt", "[console_scripts]\ngreet = greeting:main\n")
        archive.writestr("greeting-1.dist-info/RECORD", "")
    cache = {"npm_config_cache": str(server.directory / "npm")}
    server.operate("env", "add", name, "--pip", wheel, "--npm", place / "node", **OFFLINE, **cache)


def with_environment(place):
    """Return the field that asks for an environment, which is added while the server runs."""
    if not (place.server.directory / "data-hello").exists():
        add(place.server, "data", "hello")
    return {"environment": "data"}


def test_python_imports_from_its_environment_only(python):
    chosen = with_environment(python)
    assert python.prints("import greeting; print(greeting.WORD)", **chosen) == "hello\n"
    assert python.prints("import greeting", files={"greeting.py": "print('mine')"}, **chosen) == "mine\n"
    assert "ModuleNotFoundError" in python("import greeting")["stderr"]


def test_a_sandboxs_image_may_be_an_environment(bash):
    with bash.sandbox(image=with_environment(bash)["environment"]) as box:
        assert (box.made["image"], box.prints("greet")) == ("data", "hello\n")


def test_node_requires_and_imports_from_its_environment(node):
    code = "import('greeting').then(({ word }) => console.log(word, require('greeting').word))"
    assert node.prints(code, **with_environment(node)) == "hello hello\n"


def test_tools_can_keep_their_caches_beside_the_node_packages(bash):
    assert bash.prints("mkdir /node_modules/.cache && ls /node_modules", **with_environment(bash)) == "greeting\n"


def test_an_environment_has_commands_and_is_read_only(bash):
    code = "greet; touch /opt/environment/x /opt/environment/bin/greet 2>/dev/null || ls -A /opt/store"
    assert bash.prints(code, **with_environment(bash)) == "hello\n"


def word_in(server, name):
    workload = server.run("python", "import greeting; greeting.main()", isolation="jail", environment=name)
    return workload["stdout"]


def advertised(server):
    return server.get("/v1/nodes")["nodes"][0]["environments"]


def test_an_environment_is_advertised_and_listed_until_it_is_removed(servers):
    server = servers("own")
    add(server, "passing", "first")
    assert word_in(server, "passing") == "first\n"
    assert "passing" in advertised(server)
    assert "passing " in server.operate("env", "list")
    server.operate("env", "remove", "passing")
    assert "passing" not in advertised(server)
    assert list(server.directory.glob("cache/store/environments/passing*")) == []


def test_an_environment_is_replaced_only_by_one_that_installs(servers):
    server = servers("own")
    add(server, "moving", "first")
    assert word_in(server, "moving") == "first\n"
    add(server, "moving", "second")
    failed = server.command("env", "add", "moving", "--pip", "no-such-package", **OFFLINE)
    assert failed.returncode == 1
    assert "no-such-package" in failed.stderr
    assert word_in(server, "moving") == "second\n"
    assert "moving " in server.operate("env", "list")
    server.operate("env", "remove", "moving")
    assert list(server.directory.glob("cache/store/environments/moving*")) == []


@pytest.mark.parametrize("words", [("x",), ("x", "numpy"), ("x", "--pip", "--index-url"), ("../x", "--pip", "a")])
def test_a_malformed_request_for_an_environment_is_refused(servers, words):
    refused = servers("own").command("env", "add", *words, **OFFLINE)
    assert refused.returncode > 0
    assert "Error:" in refused.stderr
    assert "Traceback" not in refused.stderr
