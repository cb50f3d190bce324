"""Environments, installed by the real pip and npm from packages that the test makes."""

import json
import zipfile

import pytest

OFFLINE = {"PIP_NO_INDEX": "1", "npm_config_offline": "true"}


def add(server, name, word):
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
    """Added while the server runs."""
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


def test_an_environment_has_commands_and_is_read_only(bash):
    code = "greet; touch /opt/environment/x /opt/environment/bin/greet 2>/dev/null || ls -A /opt/store"
    assert bash.prints(code, **with_environment(bash)) == "hello\n"


def test_environments_are_advertised_replaced_and_removed(servers):
    server = servers("own")

    def word():
        return server.run("python", "import greeting; greeting.main()", isolation="jail", environment="moving")[
            "stdout"
        ]

    add(server, "moving", "first")
    assert word() == "first\n"
    assert "moving" in server.get("/v1/nodes")["nodes"][0]["environments"]
    add(server, "moving", "second")
    failed = server.command("env", "add", "moving", "--pip", "no-such-package", **OFFLINE)
    assert (failed.returncode, "no-such-package" in failed.stderr, word()) == (1, True, "second\n")
    assert "moving " in server.operate("env", "list")
    server.operate("env", "remove", "moving")
    assert "moving" not in server.get("/v1/nodes")["nodes"][0]["environments"]
    assert list(server.directory.glob("cache/store/environments/moving*")) == []


@pytest.mark.parametrize("words", [("x",), ("x", "numpy"), ("x", "--pip", "--index-url"), ("../x", "--pip", "a")])
def test_a_malformed_request_for_an_environment_is_refused(servers, words):
    refused = servers("own").command("env", "add", *words, **OFFLINE)
    assert (refused.returncode > 0, "Error:" in refused.stderr, "Traceback" in refused.stderr) == (True, True, False)
