"""`vulcan judge`, and the SDK's `judge` beneath it."""

import csv
import json
import subprocess

import pytest

from tests.support import system
from tests.support.server import VULCAN, environment
from vulcan import Client

ADDS = "print('součet', sum(map(int, input().split())))\n"
CASES = {"tests/1.in": "1 2\n", "tests/1.out": "součet 3\n", "tests/2.in": "-1 1\n", "tests/2.ans": "součet 0\n"}


@pytest.fixture
def judge(server, directory):
    """Return a function that writes some files and runs the command among them."""

    def run(files, *arguments):
        for name, content in files.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(content.encode() if isinstance(content, str) else content)
        env = environment(directory) | {"VULCAN_URL": server.url}
        return subprocess.run([VULCAN, "judge", *arguments], cwd=directory, env=env, capture_output=True, text=True)

    return run


def test_one_solution_gets_a_table_with_the_first_difference(judge):
    done = judge(CASES | {"a.py": ADDS.replace("int,", "lambda word: abs(int(word)),")}, "a.py", "tests")
    heading, first, second, summary = done.stdout.splitlines()
    assert (done.returncode, heading.split()[:2], first.split()[:2]) == (1, ["CASE", "VERDICT"], ["1", "accepted"])
    assert second.endswith("line 1: expected 'součet 0', got 'součet 2'")
    assert summary == "wrong_answer: 1 of 2 passed"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1250"])
def test_files_from_windows_give_the_same_verdicts(judge, encoding):
    strict = ADDS + "import sys; assert '\\r' not in open(0, newline='').read()\n"
    files = {name: text.replace("\n", "\r\n").encode(encoding) for name, text in (CASES | {"a.py": strict}).items()}
    done = judge(files, "a.py", "tests", "--compare", "exact", "--encoding", "cp1250")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "accepted: 2 of 2 passed"), done.stderr


def test_a_code_page_is_not_guessed(judge):
    done = judge(CASES | {"a.py": ADDS, "tests/1.out": "součet 3".encode("cp1250")}, "a.py", "tests")
    assert done.returncode == 2
    assert "tests/1.out is not UTF-8: line 1 has the byte 0xe8" in done.stderr
    assert "--encoding" in done.stderr


def test_a_class_is_graded_into_a_csv_whose_text_stays_text(judge, directory):
    system.require("c")
    files = {
        "class/ann.py": ADDS,
        "class/=HYPERLINK(1).py": "raise ValueError('\\x1b[2J\",=1')",
        "class/bob/src/sum.c": "#include <stdio.h>\nint add(int, int);\nint main(void) { int a, b;"
        'scanf("%d %d", &a, &b); printf("součet %d", add(a, b)); }',
        "class/bob/src/add.c": "int add(int a, int b) { return a + b; }",
        "class/bob/build.sh": "exit 1",
        "class/cyd.c": "int main(void) { retrun 0; }",
        "class/dee.py": "# caf\xe9 \n\n\n# caf\xe9".encode("cp1252"),
        "class/notes.pdf": "",
    }
    done = judge(CASES | files, "class", "tests", "--csv", "marks.csv")
    assert done.returncode == 2
    assert "leaving out class/notes.pdf" in done.stderr
    assert "[2/5] ann.py: accepted" in done.stderr
    assert "\x1b" not in done.stdout
    with (directory / "marks.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["solution"], row["passed"], row["case 2"]) for row in rows] == [
        ("'=HYPERLINK(1).py", "0", "runtime_error"),
        ("ann.py", "2", "accepted"),
        ("bob", "2", "accepted"),
        ("cyd.c", "0", "compile_error"),
        ("dee.py", "0", "not_judged"),
    ]
    assert rows[0]["message"].endswith('ValueError: \\x1b[2J",=1')
    assert "cyd.c:1:18: error" in rows[3]["message"]
    assert "Save it as UTF-8" in rows[4]["message"]


def test_a_checker_and_the_limits_are_passed_on(judge):
    files = {
        "tests/1.in": "spin",
        "tests/2.in": "",
        "a.sh": "read a; while [ $a ]; do :; done",
        "check.sh": "echo fine",
    }
    done = judge(files, "a.sh", "tests", "--checker", "check.sh", "--time", "0.25", "--json")
    [graded] = json.loads(done.stdout)
    assert (graded["verdict"], graded["failed_case"], graded["cases"][1]["message"]) == ("time_limit", "1", "fine")
    assert "250 ms" in graded["message"]


def test_the_sdk_uploads_what_a_request_cannot_hold(server, directory):
    large = directory / "large"
    large.write_text("line\n" * 100_000)
    with Client(server.url) as client:
        stored = client.upload(b"\xff")
        cases = [(large, large), (b"\xff", stored), ([1, 2], "[1,2]"), {"name": "odd", "input": "a", "expected": "b"}]
        workload = client.judge("cat", cases, "bash", cpu_time_ms=2000)
        assert [case.verdict for case in workload.cases] == ["accepted"] * 3 + ["wrong_answer"]
        assert (workload.ok, workload.cases_passed, workload.cases[3].name) == (False, 3, "odd")
        client.delete_upload(stored.upload_id)
        with pytest.raises(TypeError, match="a case is a dictionary"):
            client.judge("", ["input"])
