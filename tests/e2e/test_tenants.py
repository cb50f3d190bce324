"""Walks the route table: every route has an access rule, and shows a tenant nothing of another."""

import itertools
import re
from types import SimpleNamespace

import pytest
from litestar import Litestar, get
from litestar.routes import HTTPRoute

from tests.support.credentials import KINDS, bearer, token
from vulcan.api import server as api
from vulcan.api.identity import Access
from vulcan.api.identity.gate import unguarded
from vulcan.api.probes import Probes
from vulcan.settings import Settings

PUBLIC = {"/healthz", "/readyz", "/metrics", "/openapi.json"}
APP = api.build_app(Settings(), SimpleNamespace(middleware=lambda app: app), object(), Probes())
ROUTES = [
    (method, route.path_format, handler.opt["access"])
    for route in APP.routes
    if isinstance(route, HTTPRoute)
    for handler in route.route_handlers
    for method in sorted(handler.http_methods - {"OPTIONS"})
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
    return {"/v1/workloads/": [{"id": each["id"], "path": "file"} for each in (finished, held)]}


@pytest.mark.parametrize("kind", KINDS)
def test_two_tenants_see_nothing_of_each_other(guarded, kind):
    owner, stranger = (guarded.client_of(kind, f"{name}-{kind}") for name in ("owner", "stranger"))
    owned = furnish(owner)
    telltales = [MARK, f"owner-{kind}", *(each["id"] for values in owned.values() for each in values)]
    before = owner.get("/v1/workloads").json()
    assert stranger.get("/v1/stats").json()["total"] == stranger.get("/v1/workloads").json()["total"] == 0
    for method, pattern, access in ROUTES:
        if "{" not in pattern:
            shown = call(stranger, method, pattern, params={"from": 0, "label": f"mark={MARK}"}, json={})[1]
            assert not [each for each in telltales if each in shown], pattern
        elif access is Access.USER:
            [values] = [values for start, values in owned.items() if pattern.startswith(start)]
            for each in values:
                status, shown = call(stranger, method, pattern.format(**each), json={})
                assert (status, MARK in shown) == (404, False), pattern
            assert method != "GET" or call(owner, method, pattern.format(**values[0]))[0] == 200, pattern
    same_key = stranger.post("/v1/workloads/run", json={"runtime": "bash"}, headers={"Idempotency-Key": "shared"})
    assert (same_key.status_code, same_key.json()["stdout"]) == (200, "")
    assert owner.get("/v1/workloads").json() == before
    assert MARK in call(owner, "GET", "/v1/events?from=0")[1]
