"""The /judge0 face, with Judge0's published client and with plain requests."""

import base64
import io
import json
import zipfile

import pytest

from tests.support import system
from tests.support.offline import run_offline

PYTHON = 71
WITH_THE_CLIENT = r'''
import json, judge0
from judge0 import File, Filesystem

client = judge0.Client(URL + "/judge0", headers={})
source = """#include <stdio.h>
#include <stdlib.h>
int main(int count, char **words) {
    int how; scanf("%d", &how);
    if (how == 2) for (volatile int spin = 1; spin;) {}
    if (how == 3) return 3;
    if (how == 4) abort();
    if (how == 5) *(volatile int *)0 = 1;
    printf("%s %d %c\\n", words[1], FLAG, fgetc(fopen("data/a.txt", "r")));
}"""
submissions = judge0.run(
    client=client,
    source_code=source,
    language=judge0.C,
    compiler_options="-w -DFLAG=7",
    command_line_arguments="'two words'",
    additional_files=Filesystem(content=[File(name="data/a.txt", content="x")]),
    cpu_time_limit=0.5,
    memory_limit=64000,
    test_cases=[("0", "two words 7 x"), ("1", "other"), ("2", ""), ("3", ""), ("4", ""), ("5", "")],
)
broken = judge0.run(client=client, source_code="int main( {", language=judge0.C)
single = judge0.run(client=client, source_code="print(input())", language=judge0.PYTHON, stdin="žluť")
print(json.dumps({
    "statuses": [int(each.status) for each in submissions],
    "exits": [(each.exit_code, each.exit_signal) for each in submissions[3:]],
    "broken": (int(broken.status), "error" in broken.compile_output),
    "single": (single.stdout, single.stdin, single.time < 5, single.memory > 0, single.finished_at.year > 2000),
    "known": (len(client.get_statuses()), client.get_language(71).name[:9]),
}))
'''


def submit(server, status=201, query="wait=true", **body):
    answer = server.http.post(f"/judge0/submissions?{query}", json={"language_id": PYTHON, "source_code": "0", **body})
    assert answer.status_code == status, answer.text
    return answer.json()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", method) as opened:
        for name, content in files.items():
            opened.writestr(name, content)
    return base64.b64encode(archive.getvalue()).decode()


def test_the_published_client_works_unchanged(server, directory):
    system.require("c")
    assert json.loads(run_offline(WITH_THE_CLIENT, server, directory)) == {
        "statuses": [3, 4, 5, 11, 10, 7],
        "exits": [[3, None], [None, 6], [None, 11]],
        "broken": [6, True],
        "single": ["žluť\n", "žluť", True, True, True],
        "known": [14, "Python (3"],
    }


def test_a_plain_request_waits_and_gets_the_usual_fields(server):
    answer = submit(server, source_code="print(6 * 7)", language_id="71", expected_output="42", enable_network=False)
    assert list(answer) == ["stdout", "time", "memory", "stderr", "token", "compile_output", "message", "status"]
    assert (answer["stdout"], answer["stderr"], answer["status"]) == (
        "42\n",
        None,
        {"id": 3, "description": "Accepted"},
    )
    batch = server.get(f"/judge0/submissions/batch?tokens={answer['token']},nonsense&fields=status_id,language_id")
    assert batch == {"submissions": [{"status_id": 3, "language_id": PYTHON}, None]}


def test_bytes_that_are_not_text_pass_through_base64(server):
    data = base64.b64encode(bytes(range(256))).decode()
    fields = {"language_id": 46, "source_code": base64.encodebytes(b"cat # \xe9").decode(), "stdin": data}
    assert submit(server, query="wait=true&base64_encoded=true", **fields)["stdout"] == data


def test_a_limit_need_not_be_whole_and_a_wrong_answer_shows_nothing_expected(server):
    slept = submit(server, source_code="import time; time.sleep(600)", wall_time_limit=0.25)
    assert (slept["status"]["id"], "0.25 s" in slept["message"]) == (5, True)
    assert "secret" not in str(submit(server, expected_output="secret"))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"language_id": 9999}, "language_id"),
        ({"source_code": ""}, "source_code"),
        ({"callback_url": "http://localhost/"}, "callback_url"),
        ({"enable_network": True}, "enable_network"),
        ({"redirect_stderr_to_stdout": True}, "redirect_stderr_to_stdout"),
        ({"number_of_runs": 2}, "number_of_runs"),
        ({"stack_limit": 1000}, "stack_limit"),
        ({"cpu_time_limit": 1e9}, "cpu_time_limit must be"),
        ({"memory_limit": 1}, "memory_limit must be"),
        ({"command_line_arguments": "'open"}, "command_line_arguments"),
        ({"additional_files": "AAAA"}, "not a usable ZIP file"),
        ({"additional_files": zipped({"../a": ""})}, "cannot hold '..'"),
        ({"additional_files": zipped({"a": bytes(17 << 20)})}, "may unpack to"),
        ({"additional_files": zipped({"a": ""}, zipfile.ZIP_LZMA)}, "must be stored or deflated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_honoured_is_refused_by_name(server, fields, cause):
    assert cause in submit(server, 422, **fields)["error"]


def test_a_batch_with_a_bad_submission_queues_nothing(server):
    headers = {"X-Tenant-ID": "judge0-batch"}
    bodies = [{"language_id": language_id, "source_code": "0"} for language_id in (PYTHON, 9999)]
    answer = server.http.post("/judge0/submissions/batch", json={"submissions": bodies}, headers=headers)
    assert (answer.status_code, answer.json()["error"][:14]) == (422, "submissions[1]")
    assert server.get("/v1/stats", headers=headers)["total"] == 0


def test_the_key_comes_in_judge0s_header_and_a_token_is_its_tenants(guarded):
    ours, theirs = ({"X-Auth-Token": guarded.new_key(tenant)} for tenant in ("judge0-a", "judge0-b"))
    body = {"language_id": PYTHON, "source_code": "0"}
    token = guarded.http.post("/judge0/submissions", json=body, headers=ours).json()["token"]
    callers = (ours, theirs, {})
    statuses = [guarded.http.get(f"/judge0/submissions/{token}", headers=headers).status_code for headers in callers]
    assert statuses == [200, 404, 401]
    assert guarded.http.get("/v1/stats", headers=ours).status_code == 401
