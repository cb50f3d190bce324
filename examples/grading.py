"""Grades submissions against test cases, each run in a fresh machine with its own limits.

It needs a server: start `vulcan serve`, or set VULCAN_URL.
"""

from typing import NamedTuple

from vulcan import Client, Workload


class Case(NamedTuple):
    stdin: str
    expected: str


# The task is to add two numbers.
CASES = [Case("2 3", "5"), Case("-4 4", "0"), Case("1000000 1", "1000001")]
SUBMISSIONS = {
    "correct.py": ("python", "print(sum(map(int, input().split())))"),
    "correct.js": ("node", "const [a, b] = require('fs').readFileSync(0, 'utf8').split(' '); console.log(+a + +b)"),
    "unsigned.py": ("python", "print(sum(abs(int(each)) for each in input().split()))"),
    "endless.sh": ("bash", "read a b; while (( b > 3 )); do :; done; echo $((a + b))"),
    "greedy.py": ("python", "table = b'x' * (1 << 30)"),
}


def verdict(run: Workload, expected: str) -> str:
    if run.ok:
        return "accepted" if run.stdout.strip() == expected else "wrong answer"
    if run.reason == "timeout":
        return "time limit"
    if run.reason == "oom":
        return "memory limit"
    return "runtime error"


with Client() as client:
    for name, (runtime, code) in SUBMISSIONS.items():
        program = {"runtime": runtime, "code": code, "timeout_s": 1, "mem_mb": 128, "labels": {"submission": name}}
        runs = client.batch(program | {"input": case.stdin} for case in CASES)
        verdicts = [verdict(run, case.expected) for run, case in zip(runs, CASES, strict=True)]
        print(f"{name}:", ", ".join(verdicts))
