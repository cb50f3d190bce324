"""Go programs, which are built in one machine and run in another."""

import json

import pytest

from tests.support.server import Server
from tests.support.waiting import until


def program(body, *imports):
    quoted = ";".join(json.dumps(name) for name in imports)
    return f"package main\nimport ({quoted})\nfunc main() {{ {body} }}"


def warm_cache(server):
    return next(server.directory.glob("cache/store/go/[!.]*"), None)


@pytest.fixture(autouse=True)
def warmed(servers, go_cache, request):
    """Give the test's server the compiled standard library."""
    server = request.getfixturevalue("go").server if "go" in request.fixturenames else servers("own")
    if not warm_cache(server):
        server.adopt(go_cache / "store/go", "cache/store/go")


def test_the_first_program_has_the_standard_library_compiled_for_the_others(directory):
    with Server(directory, go_packages="errors") as server:
        assert server.run("go", program("println()"))["status"] == "completed"
        assert list(until(lambda: warm_cache(server), 280, "Go's warm cache").rglob("*-d"))


def test_a_program_gets_its_arguments_input_and_files(go):
    body = 'in, _ := io.ReadAll(os.Stdin); f, _ := os.ReadFile("f"); fmt.Println(os.Args[1], string(in), string(f))'
    code = "\ufeff" + program(body, "fmt", "io", "os").replace("\n", "\r\n")
    assert go.prints(code, args=["arg"], input="ž", files={"f": "file"}) == "arg ž file\n"


def test_a_module_may_have_packages(go):
    files = {"go.mod": "module mine\ngo 1.19", "part/p.go": "package part\nconst Word = `part`"}
    assert go.prints(None, files=files | {"app.go": program("fmt.Print(part.Word)", "fmt", "mine/part")}) == "part"


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (program("missing()"), "main.go:3:15: undefined: missing"),
        (program("", "example.test/absent"), "example.test/absent"),
        ("package library", "package main"),
    ],
    ids=["undefined", "no such module", "not main"],
)
def test_a_compile_error_has_the_compilers_message(go, code, cause):
    workload = go(code)
    assert workload["reason"] == "compile"
    assert cause in workload["stderr"]
    assert cause in workload["error"]


def test_a_panic_names_the_users_line(go):
    workload = go(program('panic("boom")'))
    assert workload["exit_code"] == 2
    assert "main.go:3" in workload["stderr"]


@pytest.mark.alone
def test_compiling_does_not_count_against_the_programs_limits(go):
    code = program('fmt.Print(regexp.QuoteMeta("200"))', "fmt", "regexp")
    timeout_s = 4 if go.isolation == "microvm" else 1
    assert go.prints(code, resources={"mem_mb": 32, "timeout_s": timeout_s}) == "200"


def test_running_out_of_memory_is_named(go):
    body = "var kept [][]byte; for { kept = append(kept, bytes.Repeat([]byte{1}, 1<<22)) }"
    assert go(program(body, "bytes"), resources={"mem_mb": 64})["reason"] == "oom"


def test_no_run_can_change_the_standard_librarys_cache(servers):
    server = servers("own")

    def times_of_change():
        return {path: path.stat().st_ctime_ns for path in warm_cache(server).rglob("*-?")}

    before = times_of_change()
    body = 'a, _ := os.ReadDir("/opt/library-cache"); b, _ := os.ReadDir("/opt/store"); fmt.Print(len(a), len(b))'
    assert server.run("go", program(body, "fmt", "os"), isolation="jail")["stdout"] == "0 0"
    assert len(before) > 100
    assert times_of_change() == before


def test_go_runs_in_a_sandbox(go):
    with go.sandbox() as box:
        ran = box.call("POST", "/exec/code", json={"runtime": "go", "code": program("println(42)")})
        assert ran.json()["stderr"] == "42\n"
        refused = box.call("POST", "/exec/code", json={"runtime": "go", "code": program("if")})
        assert refused.status_code == 422
        assert box.prints("ls -A /tmp") == ""


def test_the_entry_chooses_the_package_to_build(servers):
    files = {
        "go.mod": "module shop\n",
        "main.go": program('panic("the wrong package")'),
        "cmd/app/app.go": program("fail()"),
        "cmd/app/fail.go": 'package main\nfunc fail() { panic("here") }',
        "tools/gen_windows.go": program('println("alone")'),
    }

    def run(entry):
        return servers("own").run("go", None, entry=entry, files=files, isolation="jail")

    assert "shop/cmd/app/app.go:3" in run("cmd/app/app.go")["stderr"]
    assert run("tools/gen_windows.go")["stderr"] == "alone\n"
    assert "must end in .go" in run("go.mod")["error"]
