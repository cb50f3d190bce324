"""Grades a class's solutions. Each is compiled once, and then runs in a fresh machine for every case.

It needs a server: start `vulcan serve`, or set VULCAN_URL. A solution whose language is not on offer is passed over.
"""

from vulcan import Client

# The task is to add up the numbers on the input.
MANY = range(300_000)
SOLUTIONS = {
    "correct.py": ("python", "print(sum(map(int, open(0).read().split())))"),
    "correct.ts": (
        "typescript",
        """import { readFileSync } from "fs";
        const numbers: number[] = readFileSync(0, "utf8").trim().split(/\\s+/).map(Number);
        console.log(numbers.reduce((sum, each) => sum + each));""",
    ),
    "overflow.cpp": (
        "cpp",
        """#include <iostream>
        int main() { unsigned sum = 0; for (int each; std::cin >> each;) sum += each; std::cout << int(sum); }""",
    ),
    "typo.c": ("c", "int main(void) { retrun 0; }"),
    "endless.py": (
        "python",
        "numbers = [*map(int, open(0).read().split())]\nwhile min(numbers) < 0: pass\nprint(sum(numbers))",
    ),
    "greedy.py": ("python", "table = b'x' * (1 << 30)"),
}

with Client() as client:
    # The large input is sent once, however many solutions there are.
    large = client.upload(" ".join(map(str, MANY)))
    cases = [
        {"name": "small", "input": "2 3", "expected": "5"},
        {"name": "negative", "input": "-4 4", "expected": "0"},
        {"name": "large", "input": large, "expected": sum(MANY)},
    ]
    on_offer = {runtime["name"] for runtime in client.runtimes()}
    programs = {
        name: {"runtime": runtime, "code": code, "cases": cases, "cpu_time_ms": 2000, "mem_mb": 128}
        for name, (runtime, code) in SOLUTIONS.items()
        if runtime in on_offer
    }
    # For one solution, `client.judge(code, cases, runtime, ...)` does the same.
    for name, workload in zip(programs, client.batch(programs.values()), strict=True):
        print(f"{name}: {workload.verdict}, {workload.cases_passed} of {len(cases)} passed")
        for case in workload.cases or []:
            if case.verdict == "wrong_answer":
                print(f"    {case.name}: {case.message}")
