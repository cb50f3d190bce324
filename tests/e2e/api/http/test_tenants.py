"""Walks the route table: every route has an access rule, and shows a tenant nothing of another."""

import itertools
import re
from uuid import uuid4

import pytest
from litestar import Litestar, get
from websockets.exceptions import InvalidStatus

from tests.support.credentials import KINDS, bearer, token
from tests.support.sandboxes import Box, connect_as
from tests.support.waiting import until
from tests.support.workers import JOBS
from tests.support.workflows import TORC, Torc, define
from vulcan.api import server as api
from vulcan.api.http.identity import Access
from vulcan.api.http.identity.gate import unguarded

PUBLIC = {"/healthz", "/readyz", "/metrics", "/openapi.json", "/health", "/metrics/sandboxes"}
PUBLIC |= {"/", "/docs", "/ui", "/ui/{path}"}
ROUTES = [
    (method, route.path_format, handler.opt["access"])
    for route in Litestar(api.routes_of({"api"}), openapi_config=None, logging_config=None).routes
    for handler in getattr(route, "route_handlers", None) or [route.route_handler]
    for method in sorted(getattr(handler, "http_methods", {"GET"}) - {"OPTIONS"})
]
SOCKET = "/api/socket/orchestrator"
MARK = "only-the-owner-knows"


def call(client, method, path, **options):
    """The status and the text. An endless stream is read until it falls silent."""
    with client.stream(method, path, **options) as answer:
        lines = itertools.takewhile(lambda line: line != ": keep-alive", answer.iter_lines())
        return answer.status_code, "\n".join(lines)


def test_a_route_without_an_access_rule_is_found():
    @get("/forgotten")
    async def forgotten() -> None: ...

    assert unguarded(Litestar([forgotten], openapi_config=None, logging_config=None).routes) == ["/forgotten"]
    assert {path for _, path, access in ROUTES if access is Access.PUBLIC} == PUBLIC
    assert {path for _, path, access in ROUTES if access is Access.OWN_CHECK} == {SOCKET, f"{JOBS}/{{job_id}}/upload"}


def test_every_route_demands_a_credential_with_its_scope(guarded):
    wrong = {Access.USER: "worker", Access.WORKER: "user"}
    for method, pattern, access in ROUTES:
        path = re.sub(r"\{\w+\}", "1", pattern)
        assert (call(guarded.http, method, path)[0] == 401) == (access is not Access.PUBLIC and pattern != SOCKET), (
            pattern
        )
        if access in wrong:
            assert call(guarded.http, method, path, headers=bearer(token(scope=wrong[access])))[0] == 403, pattern


def furnish(owner):
    """Gives the owner one of everything. Returns, by the start of a route, the values for its path."""
    body = {"runtime": "bash", "code": f"echo {MARK} | tee out/file", "labels": {"mark": MARK}}
    finished = owner.post("/v1/workloads/run", json=body, headers={"Idempotency-Key": "shared"}).json()
    held = owner.post("/v1/workloads", json=body).json()
    box = Box.create(owner)
    ran = box.run(f"echo {MARK} | tee file; python3 -m http.server 8000 >/dev/null 2>&1 &")
    box.until_listening(8000)
    service = {"service_id": f"s-{uuid4()}", "format": "bash_source", "port": 8000}
    service["code"] = f"echo {MARK} | tee file; exec python3 -m http.server $PORT"
    assert owner.post("/services", json=service).status_code == 201
    until(lambda: owner.get(f"/services/{service['service_id']}/proxy/file").is_success)
    made = define(owner, {"name": MARK, "command": "true"}, files=[{"name": "f", "content": MARK}], name=MARK)
    owner.get(f"/v1/workflows/{made['id']}?wait=60")
    return {
        "/v1/workflows/": [{"id": made["id"]}],
        "/v1/workloads/": [{"id": each["id"], "path": "file"} for each in (finished, held)],
        "/sandboxes/": [{"sandbox_id": box.id, "exec_id": ran["exec_id"], "port": "8000", "path": "file"}],
        "/services/": [{"service_id": service["service_id"], "path": "file"}],
    }


@pytest.mark.parametrize("kind", KINDS)
def test_two_tenants_see_nothing_of_each_other(guarded, kind):
    owner, stranger = (guarded.client_of(kind, f"{name}-{kind}") for name in ("owner", "stranger"))
    owned = furnish(owner)
    telltales = [MARK, f"owner-{kind}", *(next(iter(each.values())) for values in owned.values() for each in values)]
    telltales = [each for each in telltales if isinstance(each, str)]
    before = owner.get("/v1/workloads").json()
    assert stranger.get("/v1/stats").json()["total"] == stranger.get("/v1/workloads").json()["total"] == 0
    for method, pattern, access in ROUTES:
        if "{" not in pattern:
            shown = call(stranger, method, pattern, params={"from": 0, "include_logs": True}, json={"cpu": 0})[1]
            assert not [each for each in telltales if each in shown], pattern
        elif access is Access.USER and not pattern.startswith(TORC):
            [values] = [values for start, values in owned.items() if pattern.startswith(start)]
            for each in values:
                status, shown = call(stranger, method, pattern.format(**each), json={})
                assert (status, MARK in shown) == (403 if "sandbox_id" in each else 404, False), pattern
            if method == "GET" and not pattern.endswith("/ws"):
                query = {"path": "/workspace" if pattern.endswith("/list") else "/workspace/file", "name": "f"}
                assert call(owner, method, pattern.format(**values[0]), params=query)[0] == 200, pattern
    same_key = stranger.post("/v1/workloads/run", json={"runtime": "bash"}, headers={"Idempotency-Key": "shared"})
    assert (same_key.status_code, same_key.json()["stdout"]) == (200, "")
    assert owner.get("/v1/workloads").json() == before
    assert MARK in call(owner, "GET", "/v1/events?from=0")[1]
    terminal = "/sandboxes/{sandbox_id}/exec/ws".format(**owned["/sandboxes/"][0])
    with pytest.raises(InvalidStatus, match="403"), connect_as(stranger, terminal):
        pass
    assert owner.delete("/sandboxes/{sandbox_id}".format(**owned["/sandboxes/"][0])).status_code == 204
    assert owner.delete("/services/{service_id}".format(**owned["/services/"][0])).status_code == 202


@pytest.mark.parametrize("kind", KINDS)
def test_two_tenants_see_nothing_of_each_others_workflows(guarded, kind):
    owner, stranger = (guarded.client_of(kind, f"flow-{name}-{kind}") for name in ("owner", "stranger"))
    flow = Torc(owner, description=MARK)
    record, group = flow.job(MARK), flow.call("POST", "/access_groups", name=MARK)["id"]
    flow.call("POST", f"/access_groups/{group}/members", user_name="ann")
    before = flow.call("GET", flow.path), flow.statuses(), flow.call("GET", f"/access_groups/{group}/members")
    for method, pattern, _ in (each for each in ROUTES if each[1].startswith(TORC)):
        resource = pattern.removeprefix(TORC).split("/")[1]
        own = {"workflows": flow.id, "access_check": flow.id, "access_groups": group}.get(resource, record)
        path = re.sub(r"\{\w+\}", "1", pattern.replace("{id}", str(own)).replace("{user_name}", "ann"))
        body = {"workflow_id": flow.id, "name": "n", "jobs": [{"workflow_id": flow.id, "name": "n", "command": ""}]}
        status, shown = call(stranger, method, path, params={"workflow_id": flow.id}, json=body)
        # Groups are numbered within a tenant, so the stranger reaches its own.
        is_general = resource in ("ping", "version", "access_groups", "users") or pattern.endswith("/workflows")
        assert (status in (400, 403, 404) or is_general, MARK in shown) == (True, False), (method, pattern)
    assert (flow.call("GET", flow.path), flow.statuses(), flow.call("GET", f"/access_groups/{group}/members")) == before
