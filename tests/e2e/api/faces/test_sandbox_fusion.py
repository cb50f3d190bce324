"""`POST /run_code`, with SandboxFusion's published client and with plain requests."""

import json

import pytest

from tests.support import system
from tests.support.offline import run_offline

WITH_THE_CLIENT = r"""
import base64, json
from concurrent.futures import ThreadPoolExecutor
import requests
from sandbox_fusion import RunCodeRequest, SummaryMapping, run_code, summary_run_code_result

words = SummaryMapping(CompileFailed="compile", CompileTimeout="slow compile", RunFailed="run", RunTimeout="slow run")

def run(language, code, **fields):
    return run_code(RunCodeRequest(language=language, code=code, **fields), endpoint=URL, max_attempts=1)

code = "open('sub/b', 'wb').write(open('a', 'rb').read() * 2); print(input()); exit(3)"
copied = run("python", code, stdin="in", files={"a": "/wA=", "none": None}, fetch_files=["./sub/b", "missing"])
others = [
    run("nodejs", "console.log(1)"),
    run("cpp", "int main() {}"),
    run("cpp", "int main( {"),
    run("cpp", "#include <regex>\nint main() { std::regex(\"a\"); }", compile_timeout=0.05),
    run("bash", "sleep 600", run_timeout=0.3),
    run("python", "data = b'x' * (1 << 30)"),
]

# This is the request that verl sends.
def as_verl(number):
    code = f"import time\nwhile time.process_time() < 0.1: pass\nprint({number})"
    body = {"compile_timeout": 1, "run_timeout": 1, "code": code, "stdin": None, "memory_limit_MB": 1024}
    answer = requests.post(URL + "/run_code", json=body | {"language": "python", "files": {}, "fetch_files": []})
    return answer.json()["status"] == "Success" and int(answer.json()["run_result"]["stdout"])

with ThreadPoolExecutor(64) as pool:
    crowd = list(pool.map(as_verl, range(1, 65)))
print(json.dumps({
    "copied": (copied.status, copied.run_result.return_code, copied.run_result.stdout, copied.files, copied.message),
    "others": [summary_run_code_result(each, words) for each in others],
    "words": "error" in others[2].compile_result.stderr,
    "crowd": crowd,
}))
"""


def test_the_published_client_works_unchanged_and_sixty_four_requests_queue(server, directory):
    system.require("cpp")
    assert json.loads(run_offline(WITH_THE_CLIENT, server, directory)) == {
        "copied": ["Failed", 3, "in\n", {"./sub/b": "/wD/AA=="}, "these files are missing or too large: missing"],
        "others": ["Success", "Success", "compile", "slow compile", "slow run", "run"],
        "words": True,
        "crowd": list(range(1, 65)),
    }


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"language": "pytest"}, "language"),
        ({"memory_limit_MB": 10**6}, "memory_limit_MB"),
        ({"run_timeout": 10**6}, "run_timeout"),
        ({"compile_timeout": 10**6}, "compile_timeout"),
        ({"files": {"a": "not base64!"}}, "files: 'a' is not valid base64"),
        ({"fetch_files": ["a\0"]}, "fetch_files"),
        ({"gpu": True}, "unknown field `gpu`"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(server, fields, cause):
    answer = server.http.post("/run_code", json={"code": "0", "language": "python", **fields})
    assert (answer.status_code, cause in answer.json()["error"]) == (400, True), answer.text
