"""The comparison catches each kind of break, and lets additions pass. Each case edits a release's real surface."""

import copy

import pytest

from tests.release.compatibility import breaks, changed_values
from tests.release.recordings import Recording

RELEASED = Recording("56bef58").read_surface()
REMOVE = object()

RUN = ("routes", "POST /v1/workloads/run")
REQUEST = (*RUN, "body", "application/json")
# Each of these fields is a union with null.
PRIORITY = (*REQUEST, "properties", "priority", "anyOf", 0)
ARGS = (*REQUEST, "properties", "args", "anyOf", 0)
ANSWER = (*RUN, "answers", "200", "application/json")
COMMAND = ("commands", "vulcan run")
METHOD = ("python", "vulcan.Client.run")
STARTED = ("events", "workload.started.v1", "properties", "data")
TEXT = {"type": "string"}

# Each case is a place in the surface, its new value, and the words that must be in the message.
BREAKS = {
    "route": (RUN, REMOVE, "route POST /v1/workloads/run is gone"),
    "public route": (("routes", "GET /healthz", "is_public"), False, "GET /healthz now needs a credential"),
    "parameter": ((*RUN, "parameters", "properties", "query wait"), REMOVE, "query wait is gone"),
    "required parameter": ((*RUN, "parameters", "required"), ["query wait"], "query wait is now required"),
    "status": ((*RUN, "answers", "202"), REMOVE, "answer 202 is gone"),
    "media type": (ANSWER, REMOVE, "answer 200 application/json is gone"),
    "new body": (("routes", "GET /v1/stats", "body"), {"application/json": {"required": ["a"]}}, "now needs a body"),
    "request field": ((*REQUEST, "properties", "labels"), REMOVE, "body application/json: labels is gone"),
    "required field": ((*REQUEST, "required"), ["runtime", "code"], "code is now required"),
    "request type": ((*REQUEST, "properties", "priority"), TEXT, "priority no longer takes the type integer"),
    "item type": ((*ARGS, "items"), {"type": "integer"}, "args[] no longer takes"),
    "upper bound": ((*PRIORITY, "maximum"), 9, "had the maximum 10 and now has 9"),
    "lower bound": ((*PRIORITY, "minimum"), 1, "had the minimum 0 and now has 1"),
    "new bound": ((*ARGS, "maxItems"), 3, "args now has the maxItems 3"),
    "request default": ((*REQUEST, "properties", "priority", "default"), 0, "had the default null and now has 0"),
    "answer field": ((*ANSWER, "properties", "stdout"), REMOVE, "200 application/json: stdout is gone"),
    "optional answer": ((*ANSWER, "required"), [], "stdout may now be left out"),
    "null answer": ((*ANSWER, "properties", "id", "type"), ["string", "null"], "id may now be of the type null"),
    "proxy": (("probes", "PUT /services/{}/proxy", "status"), 405, "proxy: status was 200 and is now 405"),
    "WebSocket": (("probes", "WebSocket /sandboxes/{}/exec/ws", "exit", "exit_code"), REMOVE, "exit_code is gone"),
    "command": (("commands", "vulcan sandbox rm"), REMOVE, "command vulcan sandbox rm is gone"),
    "flag": ((*COMMAND, "properties", "--detach"), REMOVE, "command vulcan run: --detach is gone"),
    "flag with a value": ((*COMMAND, "properties", "--detach"), TEXT, "--detach no longer takes the type flag"),
    "repeated option": ((*COMMAND, "properties", "--env"), TEXT, "--env no longer takes the type array"),
    "argument": ((*COMMAND, "properties", "argument 2"), REMOVE, "vulcan run: argument 2 is gone"),
    "choice": (("commands", "vulcan ls", "properties", "--status", "enum"), ["failed"], 'lost the choice "killed"'),
    "tool": (("tools", "exec"), REMOVE, "MCP tool exec is gone"),
    "tool's parameter": (("tools", "exec", "properties", "cwd"), REMOVE, "MCP tool exec: cwd is gone"),
    "tool's strictness": (("tools", "exec", "additionalProperties"), False, "exec now refuses unknown fields"),
    "setting": (("settings", "properties", "VULCAN_LEASE_S"), REMOVE, "VULCAN_LEASE_S is gone"),
    "setting's default": (("settings", "properties", "VULCAN_LEASE_S", "default"), 5, "had the default 15"),
    "method": (("python", "vulcan.Client.services.deploy"), REMOVE, "vulcan.Client.services.deploy is gone"),
    "keyword": ((*METHOD, "parameters", "properties", "mem_mb"), REMOVE, "vulcan.Client.run: mem_mb is gone"),
    "order": ((*METHOD, "parameters", "positional"), ["runtime", "code"], "took (code, runtime) by position"),
    "result": ((*METHOD, "gives"), {"type": "str"}, "vulcan.Client.run may now be of the type str"),
    "model's field": (("python", "vulcan.Workload.exit_code"), REMOVE, "vulcan.Workload.exit_code is gone"),
    "base class": (("python", "vulcan.NotFound", "bases", "ApiError"), REMOVE, "base class ApiError is gone"),
    "subscription": (("python", "vulcan_events.subscribe"), REMOVE, "vulcan_events.subscribe is gone"),
    "fact's field": (
        ("python", "vulcan_events.workload.Failed.result", "gives", "properties", "reason"),
        REMOVE,
        "vulcan_events.workload.Failed.result: reason is gone",
    ),
    "event": (("events", "key.revoked.v1"), REMOVE, "event key.revoked.v1 is gone"),
    "event's field": ((*STARTED, "properties", "node_id"), REMOVE, "data: node_id is gone"),
    "event's new need": ((*STARTED, "required"), ["attempt", "node_id", "zone"], "data: zone is now required"),
    "event's wider type": ((*STARTED, "properties", "attempt"), {"type": "number"}, "may now be of the type number"),
}
ADDITIONS = {
    "route": (("routes", "GET /v1/new"), RELEASED["routes"]["GET /v1/stats"]),
    "parameter": ((*RUN, "parameters", "properties", "query new"), TEXT),
    "status": ((*RUN, "answers", "507"), {}),
    "request field": ((*REQUEST, "properties", "new"), TEXT),
    "wider request": ((*PRIORITY, "type"), ["number", "null"]),
    "looser bound": ((*PRIORITY, "maximum"), 11),
    "answer field": ((*ANSWER, "properties", "new"), TEXT),
    "narrower answer": ((*ANSWER, "properties", "stdout"), TEXT),
    "message field": (("probes", "WebSocket /sandboxes/{}/exec/ws", "exit", "new"), 1),
    "flag": ((*COMMAND, "properties", "--new"), {"type": "flag"}),
    "setting": (("settings", "properties", "VULCAN_NEW"), TEXT),
    "last parameter": ((*METHOD, "parameters", "positional"), ["code", "runtime", "new"]),
    "event's field": ((*STARTED, "properties", "zone"), TEXT),
}


def breaks_after(place, value):
    edited = holder = dict(RELEASED)
    for step in place[:-1]:
        holder[step] = copy.copy(holder[step])
        holder = holder[step]
    if value is REMOVE:
        del holder[place[-1]]
    else:
        holder[place[-1]] = value
    return list(breaks(RELEASED, edited))


@pytest.mark.parametrize(("place", "value", "words"), BREAKS.values(), ids=BREAKS)
def test_a_break_is_named(place, value, words):
    assert words in "\n".join(breaks_after(place, value))


@pytest.mark.parametrize(("place", "value"), ADDITIONS.values(), ids=ADDITIONS)
def test_an_addition_passes(place, value):
    assert breaks_after(place, value) == []


@pytest.mark.parametrize(
    ("answer", "found"),
    [
        ({"items": [{"ok": True, "new": 1}], "new": 2}, []),
        ({}, ["GET /: items is gone"]),
        ({"items": []}, ["GET /: items had 1 items and now has 0"]),
        ({"items": [{"ok": False}]}, ["GET /: items[0]: ok was true and is now false"]),
        ({"items": [{"ok": 1}]}, ["GET /: items[0]: ok was true and is now 1"]),
    ],
)
def test_an_answer_may_only_gain_fields(answer, found):
    assert list(changed_values("GET /", {"items": [{"ok": True}]}, answer)) == found
