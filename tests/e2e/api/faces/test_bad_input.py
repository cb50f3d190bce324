"""What /v1 makes of bodies, queries and headers that are malformed, too large or merely unusual."""

import json

import pytest


def body(**fields):
    return json.dumps({"runtime": "python"} | fields)


# Each case is a body, and some words that its refusal must have.
REFUSED = {
    "empty": ("", "empty"),
    "truncated": ('{"runtime": "py', "invalid JSON"),
    "trailing text": (body() + " x", "invalid JSON"),
    "not an object": ("[]", "object"),
    "not UTF-8": (b'{"runtime": "python", "code": "\xe9"}', "not valid UTF-8"),
    "no runtime": ("{}", "runtime"),
    "unknown runtime": (body(runtime="cobol"), "valid: bash, c, cpp, go"),
    "unknown isolation": (body(isolation="chroot"), "valid: auto, microvm"),
    "impossible pair": (body(isolation="isolate"), "cannot run python"),
    "unknown field": (body(timeout=3), "valid: isolation, code"),
    "unknown nested field": (body(resources={"memory": 3}), "valid: cpus, mem_mb, timeout_s"),
    "unknown field in a file": (body(files={"a": {"hex": ""}}), "valid: base64"),
    "wrong type": (body(code=5), "`code`"),
    "number as text": (body(resources={"cpus": "1"}), "resources.cpus"),
    "negative limit": (body(resources={"timeout_s": -1}), "timeout_s must be from 1 to 3600"),
    "zero limit": (body(resources={"cpus": 0}), "cpus must be"),
    "huge limit": (body(resources={"mem_mb": 10**40}), "mem_mb"),
    "deep input": ('{"runtime": "python", "input": ' + "[" * 200_000 + "]" * 200_000 + "}", "nested too deeply"),
    "lone surrogate": (body(code="\ud800"), "surrogate"),
    "lone surrogate before text": (body(code="\ud800 and more"), "surrogate"),
    "lone low surrogate": (body(code="\udc00"), "surrogate"),
    "lone surrogate in input": (body(input="\ud800"), "surrogate"),
    "lone surrogate in a name": (body(labels={"\udfff": ""}), "surrogate"),
    "NUL in an argument": (body(args=["a\0"]), "NUL"),
    "NUL in a variable": (body(env={"A": "\0"}), "NUL"),
    "odd variable name": (body(env={"A=B": ""}), "env name"),
    "huge arguments": (body(args=["x" * 200_000]), "args, env and secrets"),
    "too many values": (body(args=[""] * 100_000), "more than 100000 values"),
    "too many values in a repeated field": (body(args=[""] * 100_000)[:-1] + ', "args": []}', "100000 values"),
    "huge unknown field": (body(**{"x" * 200_000: 1}), "valid: isolation, code"),
    "late lone surrogate": (body(code="\n🙂" * 200_000 + "\ud800."), "surrogate"),
    "late byte that is not UTF-8": (b'{"code": "' + "語".encode() * 30_000 + b'\xff"}', "UTF-8 at byte 90010"),
    "huge URL": (body(runtime="http", queue="remote", http={"url": "http://" + "a" * 200_000}), "http.url and"),
    "NUL in a label": (body(labels={"a": "\0"}), "control character"),
    "odd label key": (body(labels={"a\n": ""}), "label key"),
    "too many labels": (body(labels={f"k{n}": "" for n in range(33)}), "at most 32"),
    "path upwards": (body(files={"a/../../b": ""}), "'..'"),
    "absolute path": (body(files={"/etc/x": ""}), "relative"),
    "NUL in a path": (body(files={"a\0": ""}), "NUL"),
    "no file name": (body(files={"": ""}), "does not name a file"),
    "long file name": (body(files={"ž" * 200: ""}), "longer than 255"),
    "file and directory": (body(files={"a": "", "a/b": ""}), "both a file and a directory"),
    "file over the artifacts": (body(files={"out": ""}), "both a file and a directory"),
    "one file twice": (body(files={"a": "", "./a": ""}), "twice"),
    "file over the code": (body(code="1", files={"main.py": ""}), "where `code` goes"),
    "backend not offered": (body(isolation="microvm"), "vulcan setup microvm"),
    "unknown environment": (body(environment="data"), "vulcan env add data"),
    "environment as a path": (body(environment="../x"), "environment's name"),
    "environment for wasm": (body(runtime="wasm", environment="data"), "is for python, node, bash"),
    "image without oci": (body(image="alpine"), "for the runtime oci"),
    "code with oci": (body(runtime="oci", image="alpine", code="1"), "not code"),
    "image as a path": (body(runtime="oci", image="oci:/etc"), "not an image reference"),
    "priority too high": (body(priority=11), "priority"),
    "time without a zone": (body(not_before="2030-01-01T00:00:00"), "timezone"),
    "time out of range": (body(not_before="9999-12-31T23:59:59-20:00"), "not_before"),
    "unknown backoff": (body(retry={"backoff": "linear"}), "retry.backoff"),
    "unknown retry field": (body(retry={"tries": 2}), "valid: max_attempts"),
    "bad base64": (body(files={"a": {"base64": "!"}}), "base64"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_body_is_refused_with_its_cause(server, name):
    content, cause = REFUSED[name]
    for path in ("", "/async", "/run"):
        response = server.http.post(f"/v1/workloads{path}", content=content, headers={"X-Tenant-ID": "refused"})
        assert response.status_code == 400
        assert cause in response.json()["error"]
    assert server.get("/v1/stats", headers={"X-Tenant-ID": "refused"})["total"] == 0


@pytest.mark.parametrize(
    ("path", "headers", "cause"),
    [
        ("/v1/workloads?status=done", {}, "valid: pending"),
        ("/v1/workloads?runtime=%00%FF", {}, "unknown runtime"),
        ("/v1/workloads?label=team", {}, "key=value"),
        ("/v1/workloads?label=a=%00", {}, "control character"),
        ("/v1/workloads/x?wait=nan", {}, "wait"),
        ("/v1/workloads/x?wait=-1", {}, "wait"),
        ("/v1/workloads/x/logs?from=-1", {}, "from"),
        ("/v1/workloads/x/logs", {"Last-Event-ID": "x"}, "Last-Event-ID"),
        ("/v1/events?kind=*", {}, "valid: workload"),
        ("/v1/events?type=finished", {}, "workload.completed"),
        ("/v1/stats", {"X-Tenant-ID": "a.>"}, "X-Tenant-ID"),
        ("/v1/stats", {"X-Remote-User": b"\xff"}, "X-Remote-User"),
    ],
)
def test_a_bad_query_or_header_is_refused_with_its_cause(server, path, headers, cause):
    response = server.http.get(path, headers=headers)
    assert response.status_code == 400
    assert cause in response.json()["error"]


@pytest.mark.parametrize("chunked", [False, True])
def test_an_oversize_body_is_refused(server, chunked):
    content = body(code="#" * (16 << 20)).encode()
    response = server.http.post("/v1/workloads", content=iter([content]) if chunked else content)
    assert response.status_code == 413
    assert "16777216 bytes" in response.json()["error"]


def test_an_oversize_batch_is_refused(server):
    response = server.http.post("/v1/workloads/batch", json={"workloads": [{"runtime": "bash"}] * 1001})
    assert response.status_code == 400
    assert "1000" in response.json()["error"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_body_is_json_whatever_its_encoding_and_content_type(server, encoding):
    content = '{"runtime": "bash",\r\n "code": "echo ž🙂"}\r\n'.encode(encoding)
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    assert server.http.post("/v1/workloads/run", content=content, headers=headers).json()["stdout"] == "ž🙂\n"


def test_json_input_loses_no_digit(server):
    content = '{"runtime": "bash", "code": "cat", "input": [ 1.10, 123456789012345678901234567890, " a " ]}'
    assert server.http.post("/v1/workloads/run", content=content).json()["stdout"] == (
        '[1.10,123456789012345678901234567890," a "]'
    )


def test_nul_in_code_is_the_programs_own_failure(server):
    assert server.run("bash", "\0echo")["reason"] == "exit"
    assert server.get("/readyz")["status"] == "ok"
