import base64

import pytest
import wasmtime

WASI = '(import "wasi_snapshot_preview1" "{0}" (func ${0} (param {1}) {2}))'
IMPORTS = "".join(
    WASI.format(name, params, "" if name == "proc_exit" else "(result i32)")
    for name, params in {
        "fd_read": "i32 i32 i32 i32",
        "fd_write": "i32 i32 i32 i32",
        "args_get": "i32 i32",
        "environ_get": "i32 i32",
        "path_open": "i32 i32 i32 i32 i32 i64 i64 i32 i32",
        "proc_exit": "i32",
    }.items()
)


def module(body, data=""):
    """Memory: an iovec at 0, a count at 8, `data` at 16, a buffer at 1024."""
    memory = f'(memory (export "memory") 1) (data (i32.const 16) "{data}")'
    return f'(module {IMPORTS} {memory} (func (export "_start") {body}))'


def transfer(call, descriptor, length):
    return f"""(i32.store (i32.const 0) (i32.const 1024)) (i32.store (i32.const 4) {length})
        (drop (call ${call} {descriptor} (i32.const 0) (i32.const 1) (i32.const 8)))"""


def copy_out(descriptor):
    read = transfer("fd_read", descriptor, "(i32.const 999)")
    return read + transfer("fd_write", "(i32.const 1)", "(i32.load (i32.const 8))")


def cat(path):
    """Prints a file, or exits with the error of opening it."""
    opened = f"""(call $path_open (i32.const 3) (i32.const 1) (i32.const 16) (i32.const {len(path)}) (i32.const 0)
        (i64.const 2) (i64.const 0) (i32.const 0) (i32.const 12))"""
    failed = f"(if {opened} (then (call $proc_exit (i32.const 9))))"
    return module(failed + copy_out("(i32.load (i32.const 12))"), path)


ECHO = module(copy_out("(i32.const 0)"))


@pytest.mark.parametrize("code", [ECHO, base64.encodebytes(wasmtime.wat2wasm(ECHO)).decode()], ids=["text", "base64"])
def test_a_module_reads_and_writes_through_wasi(wasm, code):
    assert [wasm.prints(code, input=text) for text in ("first", "second")] == ["first", "second"]


@pytest.mark.parametrize(("call", "expected"), [("args_get", "main.wasm\0one\0"), ("environ_get", "WORD=word\0")])
def test_arguments_and_environment_arrive(wasm, call, expected):
    body = f"(drop (call ${call} (i32.const 512) (i32.const 1024)))"
    code = module(body + transfer("fd_write", "(i32.const 1)", "(i32.const 999)"))
    printed = wasm.prints(code, args=["one"], env={"WORD": "word"})
    assert expected in printed
    assert "HOST_SECRET" not in printed


def test_a_module_sees_its_own_files_and_no_others(wasm):
    assert wasm.prints(cat("note"), files={"note": "mine"}) == "mine"
    assert [wasm(cat(path))["exit_code"] for path in ("note", "../etc/passwd")] == [9, 9]


def test_a_trap_fails_with_its_cause(wasm):
    workload = wasm(module("unreachable"))
    assert (workload["reason"], workload["exit_code"], "unreachable" in workload["stderr"]) == ("exit", 134, True)


@pytest.mark.parametrize(
    ("code", "cause"),
    [("(modul", "expected"), ("(module)", "_start"), ('(module (import "env" "f" (func)))', "env::f"), ("", "failed")],
)
def test_a_module_that_cannot_run_is_a_compile_error(wasm, code, cause):
    workload = wasm(code)
    assert (workload["reason"], cause in workload["error"]) == ("compile", True)


def test_an_endless_loop_stops_at_its_deadline(wasm):
    assert wasm(module("(loop $again (br $again))"), resources={"timeout_s": 1})["reason"] == "timeout"


def test_memory_is_limited(wasm):
    fill = """(drop (memory.grow (i32.const 8000)))
        (loop $again (memory.fill (i32.const 0) (i32.const 1) (i32.const 500000000)) (br $again))"""
    assert wasm(module(fill), resources={"mem_mb": 64})["reason"] == "oom"


def test_a_run_finds_nothing_of_the_one_before(wasm):
    """Whether or not its machine was kept for this module."""
    environment = "(drop (call $environ_get (i32.const 512) (i32.const 1024)))"
    shows = transfer("fd_write", "(i32.const 1)", "(i32.const 999)")
    code = module(shows + environment + shows + copy_out("(i32.const 0)"))
    wasm.prints(code, env={"FIRST": "secret"}, input="x" * 900_000)
    printed = wasm.prints(code, input="second")
    assert (printed.startswith("\0" * 999), printed.endswith("\0second"), "FIRST" in printed) == (True, True, False)
    # It exits with the error of making a file that must be new.
    creates = """(call $proc_exit (call $path_open (i32.const 3) (i32.const 1) (i32.const 16) (i32.const 4)
        (i32.const 5) (i64.const 64) (i64.const 0) (i32.const 0) (i32.const 12)))"""
    assert [wasm(module(creates, "note"))["exit_code"] for _ in range(3)] == [0, 0, 0]


def test_a_machine_is_kept_only_for_its_tenant_and_module_and_still_has_its_limits(servers):
    server = servers("own")

    def misses_and_hits():
        return sum(
            value
            for name, value in server.metrics().items()
            if name[:2] == ("vulcan_pool_requests_total", "isolate") and name[2] != "kept"
        )

    spins_on_input = transfer("fd_read", "(i32.const 0)", "(i32.const 9)") + "(loop (br_if 0 (i32.load (i32.const 8))))"
    code, other = module(spins_on_input), module(f"nop {spins_on_input}")
    for each, tenant in ((other, "a"), (code, "b"), (code, "a")):
        server.run("wasm", each, headers={"X-Tenant-ID": tenant}, secrets={"A": "never kept"})
    fresh = []
    for each, tenant in ((code, "a"), (code, "a"), (code, "b"), (other, "a")):
        before = misses_and_hits()
        server.run("wasm", each, headers={"X-Tenant-ID": tenant})
        fresh.append(misses_and_hits() - before)
    limits = {each["name"]: each["capabilities"]["details"]["limits"] for each in server.get("/v1/backends")}["isolate"]
    assert fresh == [1, 0 if "cgroup" in limits else 1, 1, 1]
    runs = (("", 30), ("spin", 1), ("", 30))
    ran = [server.run("wasm", code, input=given, resources={"timeout_s": limit})["reason"] for given, limit in runs]
    assert ran == [None, "timeout", None]


def test_many_runs_of_one_module_each_get_their_own_input(servers):
    server = servers("own")
    batch = [{"runtime": "wasm", "code": ECHO, "input": f"{n}"} for n in range(500)]
    done = server.http.post("/v1/workloads/batch?wait=100", json={"workloads": batch}).json()["workloads"]
    assert [(each["exit_code"], each["stdout"]) for each in done] == [(0, each["input"]) for each in batch]
