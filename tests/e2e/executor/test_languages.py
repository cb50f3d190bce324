"""What C, C++, Java, Rust and TypeScript do on any backend, and the runtimes that an operator adds."""

import pytest

from tests.support import system
from tests.support.server import Server
from tests.support.waiting import until

OWN_RUNTIMES = """
[perl]
title = "Perl"
extensions = [".pl"]
run = ["perl", "{entry}"]
test = "exit 42"

[shouting]
extensions = [".shout"]
build = ["sh", "-c", 'tr A-Z a-z <"$0" >{product} && echo "$@" >>{product}', "{entry}", "{compiler_args}"]
run = ["sh", "{product}"]
version = ["bash", "--version"]
test = "EXIT 42"

[absent]
extensions = [".absent"]
run = ["no-such-interpreter", "{entry}"]
test = "42"
"""


def run(server, runtime, code, **fields):
    system.require(runtime)
    return server.run(runtime, code, **fields)


@pytest.mark.parametrize(
    ("runtime", "code", "words"),
    [
        ("c", "\nint main(void) { return missing; }", "main.c:2:25: error: ‘missing’ undeclared"),
        ("cpp", "\nint main() { missing(); }", "main.cpp:2:14: error: ‘missing’ was not declared"),
        ("java", "public class Sum {\n  int a = missing; }", "Sum.java:2: error: cannot find symbol"),
        ("rust", "\nfn main() { missing() }", "main.rs:2:13"),
        ("typescript", "\nconst a: number = ;", "main.ts(2,19): error TS1109: Expression expected"),
    ],
    ids=lambda value: value if value.isalpha() else "",
)
def test_a_compile_error_has_the_compilers_words(server, runtime, code, words):
    workload = run(server, runtime, code, cases=[{}, {}])
    assert (workload["reason"], workload["verdict"]) == ("compile", "compile_error")
    assert words in workload["stderr"]
    assert words in workload["error"]
    assert [case["verdict"] for case in workload["cases"]] == ["compile_error"] * 2


def test_the_jvms_heap_follows_the_limit_and_its_overflow_is_oom(server):
    code = """\ufeffclass Heap { public static void main(String[] words) throws Exception {\r
        var thread = new Thread(() -> System.out.println(new byte[Integer.parseInt(words[0]) << 20].length >> 20));\r
        thread.start(); thread.join(); } }"""
    cases = [{"args": [size], "expected": size} for size in ("340", "500")]
    workload = run(server, "java", code, cases=cases, resources={"mem_mb": 512})
    assert [case["verdict"] for case in workload["cases"]] == ["accepted", "memory_limit"], workload["cases"]
    assert (workload["reason"], workload["cases"][1]["stdout"]) == ("oom", "")


def test_typescript_is_written_in_many_ways(server):
    code = """import { Box } from "./box.js";
        const path = require("path");
        namespace Maths { export const answer = 42; }
        const box = await Promise.resolve(new Box(Maths.answer));
        console.log(box.content, path.basename(import.meta.url), require.main === module);
        box.fail();"""
    box = "export class Box {\n  constructor(readonly content: number) {}\n\n\n  fail() { throw Error('no') }\n}"
    workload = server.run("ts", code, files={"box.ts": box})
    assert (workload["stdout"], workload["exit_code"]) == ("42 main.ts true\n", 1), workload["stderr"]
    assert "/workspace/box.ts:5" in workload["stderr"]


def test_the_address_sanitizer_fails_only_a_program_that_is_at_fault(server):
    code = "#include <stdlib.h>\nint main(int count, char **_) { volatile char *p = malloc(2); return p[count] = 0; }"
    workload = run(server, "c", code, compiler_args=["-fsanitize=address"], cases=[{}, {"args": ["overflow"]}])
    assert [case["verdict"] for case in workload["cases"]] == ["accepted", "runtime_error"]
    assert "heap-buffer-overflow" in workload["cases"][1]["stderr"]


def test_a_build_is_cached_for_its_flags_and_does_not_count_against_the_limits(server):
    code = "int main(void) { return CODE; }"
    limits = {"mem_mb": 16, "cpu_time_ms": 1000}
    codes = [run(server, "c", code, compiler_args=[f"-DCODE={n}"], resources=limits)["exit_code"] for n in (3, 4, 3)]
    assert codes == [3, 4, 3]


@pytest.mark.parametrize(
    ("runtime", "flags", "cause"),
    [
        ("cpp", ["-O3", "-fplugin=./a.so"], "'-fplugin=./a.so' is not allowed for cpp"),
        ("python", ["-O"], "compiler_args are for c, cpp"),
        ("c", ["-DA=" + "a" * 9000], "may have 8192 bytes"),
    ],
)
def test_flags_that_cannot_be_passed_on_are_refused(server, runtime, flags, cause):
    assert cause in server.post("/v1/workloads/run", 400, runtime, "", compiler_args=flags)["error"]


def test_the_precompiled_header_is_used_and_changes_nothing(server):
    assert run(server, "cpp", "int main() {}")["status"] == "completed"
    until(lambda: list(server.directory.glob("cache/store/cpp/[!.]*")), 600, "the precompiled header")
    # Without the header's own file beside the precompiled one, GCC would fail at the second of these.
    twice = '#include <bits/stdc++.h>\n#include "bits/stdc++.h"\nint main() { std::cout << __cplusplus; }'
    assert server.run("cpp", twice)["stdout"] == "201703"
    # With this flag GCC names each precompiled header that it finds and cannot use.
    unfit = server.run("cpp", twice, compiler_args=["-fno-exceptions", "-Werror=invalid-pch", "-Wfatal-errors"])
    assert "stdc++.h.gch/" in unfit["stderr"]


def test_the_runtimes_on_offer_are_listed_with_their_versions(server):
    runtimes = {each["name"]: each for each in server.get("/v1/runtimes")["runtimes"]}
    assert "oci" not in runtimes
    typescript = runtimes["typescript"]
    assert (typescript["aliases"], typescript["isolations"]) == (["ts"], ["isolate", "jail"])
    assert runtimes["python"]["versions"] == [
        server.run("python", "import sys; print(sys.version)")["stdout"].split()[0]
    ]


def test_an_operator_adds_runtimes_with_a_file(directory):
    (directory / "runtimes.toml").write_text(OWN_RUNTIMES)
    (directory / "hello.pl").write_text('print "@ARGV\\n"')
    with Server(directory, runtimes_file=directory / "runtimes.toml") as server:
        judged = server.run("perl", "print <STDIN> * 2", cases=[{"input": "21", "expected": "42"}])
        assert judged["verdict"] == "accepted"
        assert server.run("shouting", "ECHO BUILT\n", compiler_args=["echo", "flag"])["stdout"] == "built\nflag\n"
        assert "no node offers absent" in server.post("/v1/workloads/run", 400, "absent", "")["error"]
        assert "Perl (5." in server.get("/judge0/languages/85")["name"]
        # The command line learns the extension from the server.
        assert server.operate("run", "hello.pl", "hi", VULCAN_URL=server.url, VULCAN_RUNTIMES_FILE="") == "hi\n"
