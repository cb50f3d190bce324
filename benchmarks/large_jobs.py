"""Large inputs for the remote workers' routes, for masking and for the executor."""

import base64
import json
import random
import time
from contextlib import suppress

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from benchmarks.large_case import LEGAL, MAX_BODY_BYTES, TENFOLD, Case, at_once, encoded, sending
from tests.support.workers import JOBS, Worker
from tests.support.workflows import define, finished

_ARTIFACTS_BYTES = 64 << 20
_MAX_ENTRIES = 100_000
# What a body has room for beside its one large value.
_FILLING_BYTES = MAX_BODY_BYTES - 4096
_LONG_LEASE = {"remote_lease_s": 600}
_LOOK_S = 0.5
_ENDINGS = ("workload.completed", "workload.failed")
_CHANCE = random.Random(0)

# Each is close to the 128 KiB that a workload's secrets may take.
_MANY_LINES = {"S": "\n".join(base64.b64encode(_CHANCE.randbytes(60)).decode() for _ in range(1500))}
_REPEATED_LETTERS = {"A": "a", "B": "a" * 8, "C": "a" * 130_000 + "b"}
_TINY = {f"S{number}": base64.b64encode(_CHANCE.randbytes(3)).decode() for number in range(4500)}

_WRITES_TEXT = """
import base64, os, sys
with open(sys.argv[1], 'wb') as file:
    for _ in range(int(sys.argv[2])):
        file.write(base64.b64encode(os.urandom(3 << 18)))
"""
_ALTERNATES = """
import os
for _ in range(100_000):
    os.write(1, b'o'); os.write(2, b'e')
"""


def _running(server, runtime, code, **fields):
    """Return a load that runs a workload to its end. It returns the workload's status, or that of the refusal."""
    body = encoded({"runtime": runtime, "code": code, "resources": {"timeout_s": 300, "mem_mb": 512}} | fields)
    if len(body) > MAX_BODY_BYTES:
        return sending(server, "POST", "/v1/workloads", body)
    # It is held, so that only running it is measured.
    held = server.http.post("/v1/workloads", content=body)
    if not held.is_success:
        return sending(server, "POST", "/v1/workloads", body)
    workload_id = held.json()["id"]

    def has_ended():
        # The views may be too far behind to answer.
        events = server.http.get(f"/v1/workloads/{workload_id}/events").json().get("events", [])
        return next((each["type"] for each in events if each["type"] in _ENDINGS), None)

    def run():
        server.http.post(f"/v1/workloads/{workload_id}/start")
        # Its events do not hold its output, whose size is the matter of other cases.
        while not (ending := has_ended()):
            time.sleep(_LOOK_S)
        return ending.removeprefix("workload.")

    return run


def _leaving(secrets, megabytes):
    return lambda server, scale: _running(
        server, "python", _WRITES_TEXT, args=["out/a", str(megabytes * scale)], secrets=secrets
    )


def _too_many_secrets(server, _):
    return _running(server, "bash", "", secrets={"S": _MANY_LINES["S"] * 10})


def _repeated_letters(server, scale):
    code = f"text = 'a' * ({scale} << 23); print(text); open('out/a', 'w').write(text[:4 << 20])"
    return _running(server, "python", code, secrets=_REPEATED_LETTERS)


def _tiny_secrets(server, scale):
    return _running(server, "python", _WRITES_TEXT, args=["/dev/stdout", str(8 * scale)], secrets=_TINY)


def _ten(make):
    """Return a case's preparation that runs ten workloads at once."""
    return lambda server, scale: at_once([make(server, scale, number) for number in range(10)])


def _largest_secret(server, _, number):
    return _running(server, "bash", 'echo "$S"', secrets={"S": "\1" * (130_000 - number)})


def _artifacts(server, scale, _):
    return _running(server, "bash", f"truncate --size {_ARTIFACTS_BYTES * scale} out/a")


def _output(server, scale, _):
    return _running(server, "bash", f"head -c {scale << 23} /dev/zero | tee /dev/stderr")


def _alternating(server, _, __):
    return _running(server, "python", _ALTERNATES)


def _large_program(server, scale, _):
    return _running(server, "bash", "sleep 2", files={"data": "x" * (_FILLING_BYTES * scale)})


def _workflow_inputs(server, _):
    names = [f"part{number}" for number in range(5)]
    writers = [
        {"name": name, "command": f"truncate --size {_ARTIFACTS_BYTES} {name}", "output_files": [name]}
        for name in names
    ]
    reader = {"name": "reader", "command": "cat part* | wc -c", "input_files": names, "resource_requirements": "large"}
    fields = {"files": [{"name": name} for name in names], "resource_requirements": [{"name": "large", "memory": "1g"}]}
    return lambda: finished(server.http, define(server.http, *writers, reader, **fields))["status"]


def _deep_files(server, scale):
    return _running(server, "bash", "", files={"d/" * 500 + str(number): "" for number in range(1000 * scale)})


def _line_breaks(server, scale):
    return _running(server, "bash", "exit\r\n" + "\r\n" * (_FILLING_BYTES * scale // 4))


def _spaced_wasm(server, scale):
    return _running(server, "wasm", "ab " * (_FILLING_BYTES * scale // 3))


def _large_build(server, scale):
    megabytes = 200 if scale == LEGAL else 300
    code = f"package main\nvar data = [{megabytes} << 20]byte{{1}}\nfunc main() {{ println(data[len(data)/2]) }}"
    first, cached = (_running(server, "go", code) for _ in range(2))
    return lambda: [first(), cached()]


def _taken(server, **fields):
    job_id = server.queue("bash", "", queue="remote", **fields)
    Worker(server.http).take(job_id)
    return job_id


def _entries(count, first=1):
    numbers = list(range(first, first + count))
    _CHANCE.shuffle(numbers)
    return [{"timestamp": 0, "stream": "stdout", "line": "x" * 70, "sequence": number} for number in numbers]


def _log_batch(server, scale):
    job_id = _taken(server, secrets=_MANY_LINES)
    return sending(server, "POST", f"{JOBS}/{job_id}/logs", {"entries": _entries(_MAX_ENTRIES * scale)})


def _short_entries(server, scale):
    entries = [{"line": "", "sequence": 2 * number} for number in range(min(190_000 * scale, 500_000))]
    return sending(server, "POST", f"{JOBS}/{_taken(server)}/logs", {"entries": entries})


def _filled_gap(server, _):
    path = f"{JOBS}/{_taken(server)}/logs"
    sending(server, "POST", path, {"entries": _entries(_MAX_ENTRIES - 1, first=2)})()
    return sending(server, "POST", path, {"entries": _entries(1)})


def _log_message(server, scale):
    payload = {"jobId": _taken(server), "entries": _entries(_MAX_ENTRIES * scale)}
    messages = [{"type": "authenticate", "payload": {"orchestratorId": "w1"}}, {"type": "logs", "payload": payload}]
    texts = [encoded(message).decode() for message in messages]

    def send():
        url = f"ws://127.0.0.1:{server.port}/api/socket/orchestrator"
        with suppress(ConnectionClosed), connect(url, proxy=None, compression=None) as socket:
            for text in texts:
                socket.send(text)
                ack = json.loads(socket.recv())["payload"]
            return "acknowledged" if ack["success"] else "refused"
        return "closed"

    return send


def _completing(fields_for, secrets=_MANY_LINES):
    def prepare(server, scale):
        body = {"status": "failed", "exitCode": 1} | fields_for(scale)
        return sending(server, "POST", f"{JOBS}/{_taken(server, secrets=secrets)}/complete", body)

    return prepare


def _random_base64(characters):
    return base64.b64encode(_CHANCE.randbytes(characters // 4 * 3)).decode()


def _final_output(scale):
    text = _random_base64(_FILLING_BYTES * scale // 2)
    return {"output": {"stdout": text, "stderr": text, "encoding": "base64"}}


def _inline_file(scale):
    return {"artifacts": {"files": [{"name": "a", "content": _random_base64(_FILLING_BYTES * scale)}]}}


def _variables(scale):
    return {"artifacts": {"variables": {str(number): 0 for number in range(7000 * scale**2)}}}


def _empty_files(scale):
    return {"artifacts": {"files": [{"name": str(number), "size": 0} for number in range(200 * scale**3)]}}


def _error_message(scale):
    return {"error": {"message": "a" * (_FILLING_BYTES * scale)}}


def _uploads(server, scale):
    content, loads = bytes(_ARTIFACTS_BYTES * scale), []
    for _ in range(10):
        files = [{"name": "a", "size": _ARTIFACTS_BYTES}]
        job_id = _taken(server, secrets={"S": "a long secret"})
        [upload] = Worker(server.http).complete(job_id, artifacts={"files": files}).json()["uploads"]
        loads.append(sending(server, "PUT", upload["uploadUrl"].removeprefix(server.url), content))
    return at_once(loads)


def _polls(server, _):
    for _ in range(50):
        server.queue("bash", "#" * (_FILLING_BYTES // 2), queue="remote")
    return at_once([sending(server, "GET", f"{JOBS}/queue?orchestratorId=w{number}&limit=50") for number in range(10)])


def _secret_named_often(server, scale):
    call = {"url": "https://api.test/" + "${S}" * 1000 * scale}
    server.queue("http", "", queue="remote", http=call, secrets={"S": "/" * 250 * scale**2})
    return sending(server, "GET", f"{JOBS}/queue?orchestratorId=w")


_ONLY_LEGAL = (LEGAL,)
CASES = [
    Case("masking-4-mb-artifact", _leaving(_MANY_LINES, 4), _ONLY_LEGAL),
    Case("masking-64-mb-artifact", _leaving(_MANY_LINES, 64), _ONLY_LEGAL),
    Case("masking-too-many-secrets", _too_many_secrets, (TENFOLD,)),
    Case("masking-repeated-letters", _repeated_letters),
    Case("masking-tiny-secrets", _tiny_secrets),
    Case("masking-ten-largest-secrets", _ten(_largest_secret), _ONLY_LEGAL),
    Case("executor-ten-artifacts", _ten(_artifacts)),
    Case("executor-ten-outputs", _ten(_output)),
    Case("executor-ten-alternating-outputs", _ten(_alternating), _ONLY_LEGAL),
    Case("executor-ten-large-programs", _ten(_large_program)),
    Case("executor-workflow-inputs", _workflow_inputs, _ONLY_LEGAL, {"disk_mb": 400}),
    Case("executor-deep-files", _deep_files),
    Case("executor-line-breaks", _line_breaks),
    Case("executor-spaced-wasm", _spaced_wasm),
    Case("executor-large-build", _large_build, settings={"disk_mb": 256, "build_mem_mb": 4096, "pool_mb": 0}),
    Case("remote-log-batch", _log_batch, settings=_LONG_LEASE),
    Case("remote-short-entries", _short_entries, settings=_LONG_LEASE),
    Case("remote-filled-gap", _filled_gap, _ONLY_LEGAL, _LONG_LEASE),
    Case("remote-log-message", _log_message, settings=_LONG_LEASE),
    Case("remote-final-output", _completing(_final_output), settings=_LONG_LEASE),
    Case("remote-inline-file", _completing(_inline_file), settings=_LONG_LEASE),
    Case("remote-variables", _completing(_variables), settings=_LONG_LEASE),
    Case("remote-empty-files", _completing(_empty_files), settings=_LONG_LEASE),
    Case("remote-error-message", _completing(_error_message, _REPEATED_LETTERS), settings=_LONG_LEASE),
    Case("remote-ten-uploads", _uploads),
    Case("remote-ten-polls", _polls, _ONLY_LEGAL),
    Case("remote-secret-named-often", _secret_named_often),
]
