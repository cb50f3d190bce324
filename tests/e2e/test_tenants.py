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
from vulcan.api import server as api
from vulcan.api.identity import Access
from vulcan.api.identity.gate import unguarded

PUBLIC = {"/healthz", "/readyz", "/metrics", "/openapi.json", "/health", "/metrics/sandboxes"}
ROUTES = [
    (method, route.path_format, handler.opt["access"])
    for route in Litestar(api.routes_of({"api"}), openapi_config=None, logging_config=None).routes
    for handler in getattr(route, "route_handlers", None) or [route.route_handler]
    for method in sorted(getattr(handler, "http_methods", {"GET"}) - {"OPTIONS"})
]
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


def test_every_route_demands_a_credential_with_its_scope(guarded):
    wrong = {Access.USER: "worker", Access.WORKER: "user"}
    for method, pattern, access in ROUTES:
        path = re.sub(r"\{\w+\}", "1", pattern)
        assert (call(guarded.http, method, path)[0] == 401) == (access is not Access.PUBLIC), pattern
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
    return {
        "/v1/workloads/": [{"id": each["id"], "path": "file"} for each in (finished, held)],
        "/sandboxes/": [{"sandbox_id": box.id, "exec_id": ran["exec_id"], "port": "8000", "path": "file"}],
        "/services/": [{"service_id": service["service_id"], "path": "file"}],
    }


@pytest.mark.parametrize("kind", KINDS)
def test_two_tenants_see_nothing_of_each_other(guarded, kind):
    owner, stranger = (guarded.client_of(kind, f"{name}-{kind}") for name in ("owner", "stranger"))
    owned = furnish(owner)
    telltales = [MARK, f"owner-{kind}", *(next(iter(each.values())) for values in owned.values() for each in values)]
    before = owner.get("/v1/workloads").json()
    assert stranger.get("/v1/stats").json()["total"] == stranger.get("/v1/workloads").json()["total"] == 0
    for method, pattern, access in ROUTES:
        if "{" not in pattern:
            shown = call(stranger, method, pattern, params={"from": 0, "include_logs": True}, json={"cpu": 0})[1]
            assert not [each for each in telltales if each in shown], pattern
        elif access is Access.USER:
            [values] = [values for start, values in owned.items() if pattern.startswith(start)]
            for each in values:
                status, shown = call(stranger, method, pattern.format(**each), json={})
                assert (status, MARK in shown) == (403 if "sandbox_id" in each else 404, False), pattern
            if method == "GET" and not pattern.endswith("/ws"):
                query = {"path": "/workspace" if pattern.endswith("/list") else "/workspace/file"}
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
