"""WebAssembly modules, which the tests write in its text format."""

import base64

import pytest
import wasmtime

IMPORTS = """
    (import "wasi_snapshot_preview1" "fd_read" (func $fd_read (param i32 i32 i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "fd_write" (func $fd_write (param i32 i32 i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "args_get" (func $args_get (param i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "environ_get" (func $environ_get (param i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "path_open"
        (func $path_open (param i32 i32 i32 i32 i32 i64 i64 i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "proc_exit" (func $proc_exit (param i32)))
"""


def module(body, data=""):
    """Return a module that runs `body`. Its memory has an iovec at 0, a count at 8, `data` at 16, a buffer at 1024."""
    memory = f'(memory (export "memory") 1) (data (i32.const 16) "{data}")'
    return f'(module {IMPORTS} {memory} (func (export "_start") {body}))'


def transfer(call, descriptor, length):
    """Return the instructions that read into the buffer, or write from it, with fd_read or fd_write."""
    return f"""(i32.store (i32.const 0) (i32.const 1024)) (i32.store (i32.const 4) {length})
        (drop (call ${call} {descriptor} (i32.const 0) (i32.const 1) (i32.const 8)))"""


def copy_out(descriptor):
    """Return the instructions that copy one read from a descriptor to stdout."""
    read = transfer("fd_read", descriptor, "(i32.const 999)")
    return read + transfer("fd_write", "(i32.const 1)", "(i32.load (i32.const 8))")


def cat(path):
    """Return a module that prints a file, or exits with 9 if it cannot open it."""
    opened = f"""(call $path_open (i32.const 3) (i32.const 1) (i32.const 16) (i32.const {len(path)}) (i32.const 0)
        (i64.const 2) (i64.const 0) (i32.const 0) (i32.const 12))"""
    failed = f"(if {opened} (then (call $proc_exit (i32.const 9))))"
    return module(failed + copy_out("(i32.load (i32.const 12))"), path)


ECHO = module(copy_out("(i32.const 0)"))
PRINT_BUFFER = transfer("fd_write", "(i32.const 1)", "(i32.const 999)")
SPIN_IF_GIVEN_INPUT = (
    transfer("fd_read", "(i32.const 0)", "(i32.const 9)") + "(loop (br_if 0 (i32.load (i32.const 8))))"
)


@pytest.mark.parametrize("code", [ECHO, base64.encodebytes(wasmtime.wat2wasm(ECHO)).decode()], ids=["text", "base64"])
def test_a_module_reads_and_writes_through_wasi(wasm, code):
    assert [wasm.prints(code, input=text) for text in ("first", "second")] == ["first", "second"]


@pytest.mark.parametrize(("call", "expected"), [("args_get", "main.wasm\0one\0"), ("environ_get", "WORD=word\0")])
def test_arguments_and_environment_arrive(wasm, call, expected):
    body = f"(drop (call ${call} (i32.const 512) (i32.const 1024)))"
    code = module(body + PRINT_BUFFER)
    printed = wasm.prints(code, args=["one"], env={"WORD": "word"})
    assert expected in printed
    assert "HOST_SECRET" not in printed


def test_a_module_sees_its_own_files_and_no_others(wasm):
    assert wasm.prints(cat("note"), files={"note": "mine"}) == "mine"
    assert [wasm(cat(path))["exit_code"] for path in ("note", "../etc/passwd")] == [9, 9]


def test_a_trap_fails_with_its_cause(wasm):
    workload = wasm(module("unreachable"))
    assert (workload["reason"], workload["exit_code"]) == ("exit", 134)
    assert "unreachable" in workload["stderr"]


@pytest.mark.parametrize(
    ("code", "cause"),
    [("(modul", "expected"), ("(module)", "_start"), ('(module (import "env" "f" (func)))', "env::f"), ("", "failed")],
)
def test_a_module_that_cannot_run_is_a_compile_error(wasm, code, cause):
    workload = wasm(code)
    assert workload["reason"] == "compile"
    assert cause in workload["error"]


def test_an_endless_loop_stops_at_its_deadline(wasm):
    assert wasm(module("(loop $again (br $again))"), resources={"timeout_s": 1})["reason"] == "timeout"


def test_memory_is_limited(wasm):
    fill = """(drop (memory.grow (i32.const 8000)))
        (loop $again (memory.fill (i32.const 0) (i32.const 1) (i32.const 500000000)) (br $again))"""
    assert wasm(module(fill), resources={"mem_mb": 64})["reason"] == "oom"


def test_a_run_finds_no_memory_variable_or_input_of_the_one_before(wasm):
    """This must hold whether or not its machine is reused."""
    load_environment = "(drop (call $environ_get (i32.const 512) (i32.const 1024)))"
    code = module(PRINT_BUFFER + load_environment + PRINT_BUFFER + copy_out("(i32.const 0)"))
    wasm.prints(code, env={"FIRST": "secret"}, input="x" * 900_000)
    printed = wasm.prints(code, input="second")
    assert printed.startswith("\0" * 999)
    assert printed.endswith("\0second")
    assert "FIRST" not in printed


def test_a_run_finds_no_file_of_the_one_before(wasm):
    # It exits with the error of making a file that must be new.
    creates = """(call $proc_exit (call $path_open (i32.const 3) (i32.const 1) (i32.const 16) (i32.const 4)
        (i32.const 5) (i64.const 64) (i64.const 0) (i32.const 0) (i32.const 12)))"""
    assert [wasm(module(creates, "note"))["exit_code"] for _ in range(3)] == [0, 0, 0]


def fresh_machines_taken(server):
    """Return how many machines of `isolate` the pool has handed out, without those that were reused."""
    return sum(
        count
        for labels, count in server.metrics().items()
        if labels[:2] == ("vulcan_pool_requests_total", "isolate") and labels[2] != "kept"
    )


def test_a_machine_is_reused_only_for_its_tenant_and_module(servers):
    server = servers("own")
    code = module(SPIN_IF_GIVEN_INPUT)
    other_code = module(f"nop {SPIN_IF_GIVEN_INPUT}")
    # These runs only compile the modules. A machine that has seen a secret is never reused.
    for each, tenant in ((other_code, "a"), (code, "b"), (code, "a")):
        server.run("wasm", each, headers={"X-Tenant-ID": tenant}, secrets={"A": "never reused"})
    fresh = []
    for each, tenant in ((code, "a"), (code, "a"), (code, "b"), (other_code, "a")):
        before = fresh_machines_taken(server)
        server.run("wasm", each, headers={"X-Tenant-ID": tenant})
        fresh.append(fresh_machines_taken(server) - before)
    details = {each["name"]: each["capabilities"]["details"] for each in server.get("/v1/backends")}
    if "cgroup" in details["isolate"]["limits"]:
        assert fresh == [1, 0, 1, 1]
    else:
        # Without a cgroup, no machine is reused.
        assert fresh == [1, 1, 1, 1]


def test_a_reused_machine_still_has_its_limits(servers):
    def reason(given, timeout_s):
        code = module(SPIN_IF_GIVEN_INPUT)
        return servers("own").run("wasm", code, input=given, resources={"timeout_s": timeout_s})["reason"]

    assert reason("", timeout_s=30) is None
    assert reason("spin", timeout_s=1) == "timeout"
    assert reason("", timeout_s=30) is None


def test_many_runs_of_one_module_each_get_their_own_input(servers):
    server = servers("own")
    batch = [{"runtime": "wasm", "code": ECHO, "input": f"{n}"} for n in range(500)]
    done = server.http.post("/v1/workloads/batch?wait=100", json={"workloads": batch}).json()["workloads"]
    assert [(each["exit_code"], each["stdout"]) for each in done] == [(0, each["input"]) for each in batch]
