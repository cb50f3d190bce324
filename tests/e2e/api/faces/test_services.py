"""The /services face: deploying, supervising, replacing and deleting services, and their events and logs."""

import itertools
import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support import system
from tests.support.services import Services
from tests.support.waiting import until
from vulcan.client import sse

INNER_SERVER = (Path(__file__).parents[3] / "support/inner_server.py").read_text()
_TENANTS = itertools.count()


@pytest.fixture
def services(server):
    """Yield the services of a tenant that no other test uses."""
    made = Services(server, f"services-{next(_TENANTS)}")
    yield made
    made.delete_all()


def error_of(answer):
    """Return an error's status and code, having checked its envelope."""
    assert {"error", "message", "timestamp", "request_id"} <= set(answer.json())
    return answer.status_code, answer.json()["error"]


def test_a_service_gets_its_environment_secrets_and_files(services):
    deployed = services.deploy(
        "a",
        "echo $TENANT_ID $SERVICE_ID $A $B; cat in/f; exec sleep 9000",
        env={"A": "a"},
        secrets={"B": "hidden"},
        files={"in/f": "file\n"},
    )
    assert (deployed["status"], deployed["message"]) == ("deployed", "Service deployed successfully")
    services.until_printed("a", "file")
    assert services.lines("a") == [f"{services.http.headers['x-tenant-id']} a a ***", "file"]


@pytest.fixture
def running_and_stopped(services):
    """Deploy `a`, which goes on running, and then `b`, which stops."""
    services.deploy("a")
    services.deploy("b", "echo -n done")
    services.until_printed("a", "up")
    services.until("b", status="stopped")


@pytest.mark.usefixtures("running_and_stopped")
def test_only_a_running_service_shows_what_it_uses(services):
    shown = services.get("a")
    assert (shown["status"], shown["alive"]) == ("running", True)
    assert services.history("a") == ["deployed", "started"]
    assert shown["metadata"]["memory_bytes"] > 100_000
    assert shown["metadata"]["reductions"] is None
    assert services.get("b")["metadata"] == {}
    assert services.lines("b") == ["done"]


@pytest.mark.usefixtures("running_and_stopped")
def test_services_are_listed_in_pages_and_are_no_workloads(services):
    pages = {"": ["b", "a"], "status=running": ["a"], "limit=1&offset=1": ["a"], "status=crashed": []}
    for query, expected in pages.items():
        assert [each["service_id"] for each in services.http.get(f"/services?{query}").json()["services"]] == expected
    assert services.http.get("/services?limit=9999").json()["limit"] == 1000
    assert services.server.get("/v1/stats", headers=services.http.headers)["total"] == 0


@pytest.mark.usefixtures("running_and_stopped")
def test_a_deleted_services_id_is_free_for_one_with_no_past(services):
    for name in ("a", "b"):
        assert services.http.delete(f"/services/{name}").json()["grace_period_ms"] == 5000
        services.until(name, error="not_found")
    services.deploy("a", "echo anew; exec sleep 9000")
    services.until_printed("a", "anew")
    assert services.lines("a") == ["anew"]
    assert services.history("a") == ["deployed", "started"]


def test_every_error_has_its_code(services, server):
    services.deploy("a")
    answers = {
        (400, "missing_tenant_id"): [server.http.get("/services"), server.http.get("/events")],
        (400, "invalid_tenant_id"): [server.http.get("/services", headers={"X-Tenant-ID": "a b"})],
        (400, "invalid_request"): [
            services.http.post("/services", content="{"),
            services.post("a.b"),
            services.post("b", ""),
            services.post("b", "x", "cobol"),
            services.post("b", port=0),
            services.http.get("/services?status=asleep"),
            services.http.get("/events?since_id=x"),
            services.http.delete("/services/a?grace_ms=-1"),
        ],
        (404, "not_found"): [services.http.request(method, "/services/none") for method in ("GET", "PUT", "DELETE")],
        (405, "method_not_allowed"): [services.http.patch("/services/a")],
        (409, "service_exists"): [services.post("a")],
    }
    for expected, given in answers.items():
        assert [error_of(each) for each in given] == [expected] * len(given)


def test_of_concurrent_deploys_of_one_id_one_wins(services):
    for _ in ("new", "deleted before"):
        with ThreadPoolExecutor(6) as pool:
            assert sorted(pool.map(lambda _: services.post("a").status_code, range(6))) == [201] + [409] * 5
        services.delete_all()


# For each format: code with a fault on its third line, and some words that its refusal must have.
MANY_WARNINGS = "; ".join(f"def f{number}(unused), do: 1" for number in range(100))
BROKEN = {
    "python_source": ("x = 1 is 1\n\nreturn x\n", "'return' outside function"),
    "node_source": ("import x from 'fs'\n\nlet x\n", "already been declared"),
    "bash_source": (":\n:\nfi\n", "syntax error"),
    "go_source": ("package main\n\nfunc main() { missing() }\n", "undefined: missing"),
    "wasm": ("(module\n\n(nonsense))", "expected"),
    "elixir_source": (f"defmodule A do {MANY_WARNINGS}\n  def start_link(_) do\n    missing()\n  end\nend", "missing"),
}


@pytest.mark.parametrize("language", BROKEN)
def test_code_that_does_not_compile_is_refused_with_its_line(server, services, language, request):
    system.require(language.removesuffix("_source"))
    if language == "go_source":
        server.adopt(request.getfixturevalue("go_cache") / "store/go", "cache/store/go")
    code, cause = BROKEN[language]
    refused = services.post("a", code, language)
    body = refused.json()
    assert error_of(refused) == (400, "invalid_request")
    assert body["message"] == "Service code compilation failed"
    assert body["line"] == 3, body
    assert body["details"].startswith("Line 3: ")
    assert cause in body["details"]
    assert services.get("a")["error"] == "not_found"


IGNORES_SIGTERM = "trap '' TERM; echo up; sleep 9000"


def test_delete_sends_sigterm(services):
    services.deploy("polite", "trap 'echo bye; exit' TERM; echo up; sleep 9000 & wait")
    services.until_printed("polite", "up")
    with services.http.stream("GET", "/services/polite/logs") as logs:
        services.http.delete("/services/polite?grace_ms=600000")
        assert [each.data for each in sse.parse(logs.iter_bytes())] == ["up", "bye", "deleted"]


def test_delete_kills_after_the_grace_period_which_may_be_in_the_body(services):
    services.deploy("deaf", IGNORES_SIGTERM)
    services.until_printed("deaf", "up")
    asked_at = time.monotonic()
    assert services.http.request("DELETE", "/services/deaf", content="?grace_ms=700").json()["grace_period_ms"] == 700
    services.until("deaf", error="not_found")
    assert time.monotonic() - asked_at >= 0.7


def test_only_force_cuts_a_grace_period_short(services):
    services.deploy("forced", IGNORES_SIGTERM)
    services.until_printed("forced", "up")
    services.http.delete("/services/forced?grace_ms=600000")
    assert services.get("forced")["status"] == "terminating"
    assert error_of(services.http.delete("/services/forced")) == (409, "already_terminating")
    assert services.http.delete("/services/forced?force=true").status_code == 202
    services.until("forced", error="not_found")


def test_a_crash_loop_backs_off_and_ends_with_its_reason(services):
    services.deploy("exits", "echo try; exit 3")
    services.deploy("greedy", "x = b'x' * 2**27", "python_source", resources={"mem_mb": 32})
    crashed = services.until("exits", status="crashed")
    assert [crashed[name] for name in ("alive", "crash_reason", "exit_code", "restarts")] == [False, "exit", 3, 5]
    assert services.history("exits") == ["deployed", *["started", "restarting"] * 5, "started", "crashed"]
    assert services.lines("exits") == ["try"] * 6
    assert services.until("greedy", status="crashed")["crash_reason"] == "resource_limit_exceeded"
    assert "resource_limit_exceeded" in services.history("greedy")
    assert services.http.put("/services/exits", json={"format": "bash_source", "code": "sleep 9000"}).status_code == 200
    services.until("exits", status="running", version=2, crash_reason=None)


def test_a_killed_service_comes_back_once(services, server):
    services.deploy("a", "exec sleep 7401")
    until(lambda: server.sleeping(7401))[0].kill()
    services.until("a", status="running", restarts=1)
    assert len(until(lambda: server.sleeping(7401))) == 1


def test_put_replaces_the_code_unless_it_does_not_compile(services):
    def version():
        answer = services.http.get("/services/web/proxy/a/b?c")
        if not answer.is_success:
            return None
        return answer.json()["version"], answer.json()["path"]

    def put(code, name):
        return services.http.put(
            "/services/web", json={"format": "python_source", "code": code, "port": 8001, "env": {"VERSION": name}}
        )

    services.deploy("web", INNER_SERVER, "python_source", port=9000, env={"VERSION": "one"})
    assert until(version) == ("one", "/a/b?c")
    assert put("def", "broken").status_code == 400
    assert version()[0] == "one"
    assert services.history("web") == ["deployed", "started"]
    assert put(INNER_SERVER, "two").status_code == 200
    until(lambda: version() == ("two", "/a/b?c"))
    assert services.history("web") == ["deployed", "started", "updated", "replaced", "started"]


def test_the_proxy_says_when_a_service_has_no_port(services):
    services.deploy("closed")
    assert "declares no port" in services.http.get("/services/closed/proxy/").text


def test_events_resume_without_gap_or_repeat_and_can_carry_logs(services):
    def until_stopped(events):
        return [*itertools.takewhile(lambda each: each["event_type"] != "service_stopped", events)]

    services.deploy("other")
    with services.events("service_id=a&include_logs=true") as events:
        services.deploy("a", "for n in {1..8}; do echo $n; sleep 0.1; done")
        live = until_stopped(events)
    assert [line["line"] for each in live for line in each["payload"].get("lines", [])] == list("12345678")
    assert [each["id"] for each in live] == sorted({each["sse_id"] for each in live})
    last_seen = live[2]["id"]
    with services.events(f"service_id=a&include_logs=true&since_id={last_seen}") as events:
        assert until_stopped(events) == live[3:]
    resuming = {"Last-Event-ID": str(last_seen)}
    with services.events("service_id=a&include_logs=true&since_id=0", headers=resuming) as events:
        assert until_stopped(events) == live[3:]
    with services.events() as events:
        assert [each["event_type"] for each in until_stopped(events)] == ["service_deployed", "service_started"] * 2


def test_logs_resume_after_the_last_event_id(services):
    services.deploy("a", "for n in {1..8}; do echo $n; sleep 0.1; done")
    lines = list(sse.parse([services.http.get("/services/a/logs").content]))
    again = services.http.get("/services/a/logs", headers={"Last-Event-ID": lines[4].id})
    assert list(sse.parse([again.content])) == lines[5:]


def test_a_flood_is_slowed_and_loses_no_line(services):
    services.deploy("flood", "seq 999999999")
    started = time.monotonic()
    with services.http.stream("GET", "/services/flood/logs") as logs:
        lines = [each.data for each in itertools.islice(sse.parse(logs.iter_bytes()), 170_000)]
    assert lines == [str(number) for number in range(1, 170_001)]
    printed_bytes = sum(len(line) + 1 for line in services.lines("flood"))
    allowed_mb = 1.5 + (time.monotonic() - started) / 8
    assert printed_bytes < allowed_mb * 2**20


def test_health_asks_every_part(services, server):
    services.deploy("a")
    services.until("a", status="running")
    health = server.get("/health")
    assert health["status"] == "healthy"
    assert health["components"] == {"event_store": "ok", "registry": "ok", "deployer": "ok", "gateway": "ok"}
    for name in ("total_services", "active_services", "total_events", "memory_used_mb"):
        assert health["metrics"][name] >= 1


def test_an_elixir_service_runs_as_its_curl_example_has_it(services, server):
    system.require("elixir")
    code = "defmodule MyAgent do\n  def start_link(_), do: {:ok, self()}\nend"
    body = json.dumps({"service_id": "my-agent", "code": code, "format": "elixir_source"})
    curl = ["curl", "-s", "--noproxy", "*", "-H", f"X-Tenant-ID: {services.http.headers['x-tenant-id']}"]
    assert json.loads(subprocess.check_output([*curl, f"{server.url}/services", "-d", body]))["status"] == "deployed"

    def reported_vitals():
        vitals = services.get("my-agent")["metadata"]
        return vitals if vitals.get("reductions") else None

    assert until(reported_vitals, 60)["atom_count"] > 5000
    assert server.get("/health")["metrics"]["atom_count"] > 5000
    assert services.history("my-agent") == ["deployed", "started"]


def test_an_elixir_service_gets_its_names_and_shows_its_message_queue(services):
    system.require("elixir")
    code = """
    defmodule Outer do
      defmodule Inner, do: nil
      def start_link(names) do
        IO.inspect(names.service_id)
        pid = spawn_link(fn -> Process.sleep(:infinity) end)
        for n <- 1..3, do: send(pid, n)
        {:ok, pid}
      end
    end
    """
    services.deploy("queued", code, "elixir_source")
    until(lambda: services.get("queued")["metadata"].get("message_queue_len") == 3, 60)
    services.until_printed("queued", '"queued"')
    assert services.lines("queued") == ['"queued"']


def test_an_elixir_service_needs_start_link(services):
    system.require("elixir")
    refused = services.post("b", "defmodule B do\ndef f(unused), do: 1\nend", "elixir_source")
    assert refused.json()["details"] == "its first module, B, does not export start_link/1"


def test_what_an_elixir_modules_body_raises_has_its_line(services):
    system.require("elixir")
    refused = services.post("b", 'defmodule B do\ndef f(unused), do: 1\nraise "boom"\nend', "elixir_source")
    assert refused.json()["details"] == "Line 3: (RuntimeError) boom"


def test_an_elixir_service_whose_process_exits_is_restarted(services):
    system.require("elixir")
    code = "defmodule C do\ndef start_link(_), do: {:ok, spawn(fn -> exit(:boom) end)}\nend"
    services.deploy("raises", code, "elixir_source")
    until(lambda: services.get("raises")["restarts"])
