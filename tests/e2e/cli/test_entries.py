"""A program's entry file keeps its name and its place, so it runs as it does on a host."""

import pytest

from tests.support.commands import Commands
from tests.support.services import Services
from vulcan import ApiError, Client

WHERE_PYTHON = """import sys, sibling
print(__name__, __file__, sys.argv, sys.orig_argv[1:], sys.path[0], sys._getframe().f_back, sibling.NAME)
1 / 0
"""
WHERE_NODE = """console.log(require.main === module, __filename, process.argv.slice(1), require("./sibling.js"));
console.log(Object.getOwnPropertyDescriptor(require("module"), "runMain").value.length, new Error().stack);
"""
# A variable that the interpreter reads at start-up makes it start cold.
COLD = {"PYTHONDONTWRITEBYTECODE": "1", "NODE_NO_WARNINGS": "1"}


@pytest.fixture
def vulcan(server, directory):
    return Commands(server, directory)


def write(directory, files):
    for name, content in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(content)


def test_an_entry_in_a_folder_imports_its_sibling_and_is_named_in_the_traceback(vulcan, directory):
    write(directory, {"p/src/app.py": WHERE_PYTHON, "p/src/sibling.py": "NAME = 'near'", "p/main.py": "print('no')"})
    printed = vulcan("run", "p", "--entry", "./src/app.py", "a", expect=1)
    assert (
        printed == "__main__ /workspace/src/app.py ['src/app.py', 'a'] ['src/app.py', 'a'] /workspace/src None near\n"
    )
    assert vulcan.stderr.startswith('Traceback (most recent call last):\n  File "/workspace/src/app.py", line 3')


def test_a_single_file_keeps_its_name_even_if_it_is_empty_or_also_attached(vulcan, directory):
    write(directory, {"hello.py": "print(open('hello.py').name, __file__)", "empty.py": ""})
    assert vulcan("run", "hello.py") == "hello.py /workspace/hello.py\n"
    assert vulcan("run", "hello.py", "--file", "hello.py") == "hello.py /workspace/main.py\n"
    assert vulcan("run", "empty.py") == ""
    assert vulcan("run", "-", "--entry", "piped.sh", stdin=b"echo $0") == "piped.sh\n"


def test_a_folders_files_keep_their_executable_bit(vulcan, directory):
    write(directory, {"p/bin/go.sh": "./bin/tool; ls -l data $0 | cut -c4", "p/bin/tool": "echo ran", "p/data": ""})
    for name in ("go.sh", "tool"):
        (directory / "p/bin" / name).chmod(0o755)
    assert vulcan("run", "p", "--entry", "p/bin/go.sh") == "ran\nx\n-\n"


@pytest.mark.parametrize(
    ("runtime", "entry", "code", "expected"),
    [
        ("python", "src/app.py", WHERE_PYTHON, "/workspace/src None near"),
        ("python", "src/ž b", WHERE_PYTHON, '"/workspace/src/ž b", line 3'),
        ("python", "-c", "print(__file__)", "/workspace/./-c"),
        ("node", "src/app.js", WHERE_NODE, "true /workspace/src/app.js [ '/workspace/src/app.js', 'a' ] near"),
        ("node", "a.mjs", "console.log(typeof require, this)", "undefined undefined"),
        ("node", "a.cjs", "import 'fs'", "Cannot use import statement outside a module"),
        ("node", "esm/a.js", "console.log(typeof require)", "undefined"),
        ("bash", "src/run.sh", 'echo "$0" "$1"', "src/run.sh a"),
    ],
    ids=lambda value: value[:12],
)
def test_a_warm_start_and_a_cold_one_agree(server, runtime, entry, code, expected):
    files = {
        "src/sibling.py": "NAME = 'near'",
        "src/sibling.js": "module.exports = 'near'",
        "esm/package.json": '{"type": "module"}',
    }
    outcomes = []
    for env in ({}, COLD):
        ran = server.run(runtime, code, entry=entry, files=files, args=["a"], env=env)
        # Node's warnings are among what the variable turns off.
        stderr = [line for line in ran["stderr"].splitlines() if not line.startswith(("(node:", "(Use `node"))]
        outcomes.append((ran["stdout"], stderr, ran["exit_code"]))
    assert expected in ran["stdout"] + ran["stderr"]
    assert outcomes[0] == outcomes[1]


def test_python_with_another_entry_still_starts_warm(server):
    # Only forks of one interpreter share the seed of their hashes.
    hashes = {server.run("python", "print(hash('a'))", entry=entry)["stdout"] for entry in (None, "a.py", "b/c.py")}
    assert len(hashes) == 1


def test_a_module_is_told_its_own_name(server):
    exits_with_size_of_arguments = """(module
        (import "wasi_snapshot_preview1" "args_sizes_get" (func $sizes (param i32 i32) (result i32)))
        (memory (export "memory") 1)
        (func (export "main") (result i32)
            (drop (call $sizes (i32.const 0) (i32.const 4))) (i32.load (i32.const 4))))"""
    ran = server.run("wasm", None, entry="bin/tool.wat", files={"bin/tool.wat": exits_with_size_of_arguments})
    assert ran["exit_code"] == len("bin/tool.wat\0")
    assert server.get(f"/v1/workloads/{ran['id']}/program")["entry"] == "bin/tool.wat"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"entry": "typo.py", "files": {"app.py": ""}}, "entry: 'typo.py' is not among the files"),
        ({"entry": "../a.py", "code": "1"}, "entry: the path '../a.py' cannot hold '..'"),
        ({"entry": "a.py", "code": "1", "files": {"a.py": ""}}, "is where `code` goes"),
        ({"entry": "a/b.py", "code": "1", "files": {"a": ""}}, "both a file and a directory"),
        ({"entry": "a.py", "code": "1", "queue": "remote"}, "a remote job cannot have entry"),
        ({"entry": "a", "runtime": "oci", "image": "alpine"}, "not an entry"),
        ({"code": "1", "executables": ["typo"]}, "executables: 'typo' is not among the files"),
    ],
)
def test_a_bad_entry_is_refused(server, options, cause):
    with Client(server.url) as client, pytest.raises(ApiError, match=cause):
        client.run(**options)


def test_a_service_is_checked_and_run_by_its_entry(server):
    services = Services(server, "entries")
    refused = services.post("s", "pass\nif", "python_source", entry="src/app.py")
    assert (refused.status_code, refused.json()["line"]) == (400, 2)
    assert services.post("s", "import 'fs'", "node_source", entry="app.cjs").status_code == 400
    services.deploy("s", None, "python_source", entry="src/app.py", files={"src/app.py": "print(__file__)"})
    services.until_printed("s", "/workspace/src/app.py")
    services.delete_all()
