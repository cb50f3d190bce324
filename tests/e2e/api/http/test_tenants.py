"""Walks the route table: every route has an access rule, and shows a tenant nothing of another."""

import itertools
import re
from uuid import uuid4

import pytest
from litestar import Litestar, get
from litestar.routes import HTTPRoute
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
SOCKET = "/api/socket/orchestrator"
MARK = "only-the-owner-knows"


def route_table():
    """Yield the method, the path's pattern and the access rule of every route of an API node."""
    for route in Litestar(api.routes_of({"api"}), openapi_config=None, logging_config=None).routes:
        if not isinstance(route, HTTPRoute):
            # A WebSocket or a proxy is asked with GET.
            yield "GET", route.path_format, route.route_handler.opt["access"]
            continue
        for handler in route.route_handlers:
            for method in sorted(handler.http_methods - {"OPTIONS"}):
                yield method, route.path_format, handler.opt["access"]


ROUTES = list(route_table())


def call(client, method, path, **options):
    """Return a request's status and text. An endless stream is read until it falls silent."""
    with client.stream(method, path, **options) as answer:
        lines = itertools.takewhile(lambda line: line != ": keep-alive", answer.iter_lines())
        return answer.status_code, "\n".join(lines)


def test_a_route_without_an_access_rule_is_found():
    @get("/forgotten")
    async def forgotten() -> None: ...

    assert unguarded(Litestar([forgotten], openapi_config=None, logging_config=None).routes) == ["/forgotten"]


def test_only_the_known_routes_pass_the_gate_unchecked():
    assert {path for _, path, access in ROUTES if access is Access.PUBLIC} == PUBLIC
    assert {path for _, path, access in ROUTES if access is Access.OWN_CHECK} == {SOCKET, f"{JOBS}/{{job_id}}/upload"}


def test_every_route_demands_a_credential_with_its_scope(guarded):
    wrong_scopes = {Access.USER: "worker", Access.WORKER: "user"}
    for method, pattern, access in ROUTES:
        path = re.sub(r"\{\w+\}", "1", pattern)
        # The WebSocket takes its credential in its first message.
        needs_credential = access is not Access.PUBLIC and pattern != SOCKET
        status, _ = call(guarded.http, method, path)
        assert (status == 401) == needs_credential, pattern
        if access in wrong_scopes:
            status, _ = call(guarded.http, method, path, headers=bearer(token(scope=wrong_scopes[access])))
            assert status == 403, pattern


def furnish(owner):
    """Give the owner one of everything. Return the values for the paths of routes, by how those paths start."""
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
    upload = owner.post("/v1/uploads", content=MARK).json()
    submission = owner.post("/judge0/submissions?wait=true", json={"language_id": 46, "source_code": f"echo {MARK}"})
    return {
        "/v1/uploads/": [{"upload_id": upload["upload_id"]}],
        "/judge0/submissions/": [{"token": submission.json()["token"]}],
        "/v1/workflows/": [{"id": made["id"]}],
        "/v1/workloads/": [{"id": each["id"], "path": "file"} for each in (finished, held)],
        "/sandboxes/": [{"sandbox_id": box.id, "exec_id": ran["exec_id"], "port": "8000", "path": "file"}],
        "/services/": [{"service_id": service["service_id"], "path": "file"}],
    }


def telltales_of(owned, tenant):
    """Return the strings that would show that an answer holds something of the owner's."""
    telltales = [MARK, tenant]
    for things in owned.values():
        for path_values in things:
            thing_id = next(iter(path_values.values()))
            # A workflow's id is a small number, which could be in any answer.
            if isinstance(thing_id, str):
                telltales.append(thing_id)
    return telltales


def check_that_a_general_route_shows_nothing(stranger, method, pattern, telltales):
    _, shown = call(stranger, method, pattern, params={"from": 0, "include_logs": True}, json={"cpu": 0})
    assert not [each for each in telltales if each in shown], pattern


def check_that_only_the_owner_reaches_its_things(owner, stranger, method, pattern, owned):
    [things] = [things for start, things in owned.items() if pattern.startswith(start)]
    for path_values in things:
        status, shown = call(stranger, method, pattern.format(**path_values), json={})
        assert status == (403 if "sandbox_id" in path_values else 404), pattern
        assert MARK not in shown, pattern
    if method == "GET" and not pattern.endswith("/ws"):
        query = {"path": "/workspace" if pattern.endswith("/list") else "/workspace/file", "name": "f"}
        status, _ = call(owner, method, pattern.format(**things[0]), params=query)
        assert status == 200, pattern


@pytest.mark.parametrize("kind", KINDS)
def test_two_tenants_see_nothing_of_each_other(guarded, kind):
    owner = guarded.client_of(kind, f"owner-{kind}")
    stranger = guarded.client_of(kind, f"stranger-{kind}")
    owned = furnish(owner)
    telltales = telltales_of(owned, f"owner-{kind}")
    before = owner.get("/v1/workloads").json()

    assert stranger.get("/v1/stats").json()["total"] == 0
    assert stranger.get("/v1/workloads").json()["total"] == 0
    for method, pattern, access in ROUTES:
        path = pattern.replace("{language_id}", "71")
        if "{" not in path:
            check_that_a_general_route_shows_nothing(stranger, method, path, telltales)
        elif access is Access.USER and not pattern.startswith(TORC):
            check_that_only_the_owner_reaches_its_things(owner, stranger, method, pattern, owned)
    same_key = stranger.post("/v1/workloads/run", json={"runtime": "bash"}, headers={"Idempotency-Key": "shared"})
    assert (same_key.status_code, same_key.json()["stdout"]) == (200, "")

    assert owner.get("/v1/workloads").json() == before
    _, owners_events = call(owner, "GET", "/v1/events?from=0")
    assert MARK in owners_events
    sandbox_path = "/sandboxes/{sandbox_id}".format(**owned["/sandboxes/"][0])
    with pytest.raises(InvalidStatus, match="403"), connect_as(stranger, f"{sandbox_path}/exec/ws"):
        pass
    assert owner.delete(sandbox_path).status_code == 204
    assert owner.delete("/services/{service_id}".format(**owned["/services/"][0])).status_code == 202


@pytest.mark.parametrize("kind", KINDS)
def test_two_tenants_see_nothing_of_each_others_workflows(guarded, kind):
    owner = guarded.client_of(kind, f"flow-owner-{kind}")
    stranger = guarded.client_of(kind, f"flow-stranger-{kind}")
    flow = Torc(owner, description=MARK)
    job_id = flow.job(MARK)
    group_id = flow.call("POST", "/access_groups", name=MARK)["id"]
    flow.call("POST", f"/access_groups/{group_id}/members", user_name="ann")

    def owners_view():
        return flow.call("GET", flow.path), flow.statuses(), flow.call("GET", f"/access_groups/{group_id}/members")

    before = owners_view()
    ids_by_resource = {"workflows": flow.id, "access_check": flow.id, "access_groups": group_id}
    body = {"workflow_id": flow.id, "name": "n", "jobs": [{"workflow_id": flow.id, "name": "n", "command": ""}]}
    for method, pattern, _ in ROUTES:
        if not pattern.startswith(TORC):
            continue
        resource = pattern.removeprefix(TORC).split("/")[1]
        path = pattern.replace("{id}", str(ids_by_resource.get(resource, job_id))).replace("{user_name}", "ann")
        path = re.sub(r"\{\w+\}", "1", path)
        status, shown = call(stranger, method, path, params={"workflow_id": flow.id}, json=body)
        # Groups are numbered within a tenant, so the stranger reaches its own.
        is_general = resource in ("ping", "version", "access_groups", "users") or pattern.endswith("/workflows")
        assert is_general or status in (400, 403, 404), (method, pattern)
        assert MARK not in shown, (method, pattern)
    assert owners_view() == before
