"""Grades submissions against test cases, each run in a fresh sandbox with its own limits."""

from vulcan import Client, Workload

CASES = [("2 3", "5"), ("-4 4", "0"), ("1000000 1", "1000001")]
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
    return {"timeout": "time limit", "oom": "memory limit"}.get(run.reason or "", "runtime error")


with Client() as client:
    for name, (runtime, code) in SUBMISSIONS.items():
        program = {"runtime": runtime, "code": code, "timeout_s": 1, "mem_mb": 128, "labels": {"submission": name}}
        runs = client.batch(program | {"input": given} for given, _ in CASES)
        print(f"{name}:", ", ".join(verdict(run, expected) for run, (_, expected) in zip(runs, CASES, strict=True)))
