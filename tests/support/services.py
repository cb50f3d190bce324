"""Deploying and watching services."""

import json
from contextlib import contextmanager

from tests.support.waiting import until
from vulcan.client import sse

IDLES = "echo up; exec sleep 9000"


class Services:
    """Those of one tenant."""

    def __init__(self, server, tenant):
        self.server, self.http = server, server.client(headers={"X-Tenant-ID": tenant})

    def post(self, service_id, code=IDLES, language="bash_source", **fields):
        return self.http.post("/services", json={"service_id": service_id, "code": code, "format": language, **fields})

    def deploy(self, service_id, *program, **fields):
        answer = self.post(service_id, *program, **fields)
        assert answer.status_code == 201, answer.text
        return answer.json()

    def get(self, service_id):
        return self.http.get(f"/services/{service_id}").json()

    def until(self, service_id, timeout_s=40, **wanted):
        def matching():
            shown = self.get(service_id)
            return all(shown.get(name) == value for name, value in wanted.items()) and shown

        return until(matching, timeout_s, f"{service_id} with {wanted}")

    def history(self, service_id):
        return [each["event_type"].removeprefix("service_") for each in self.get(service_id)["recent_events"]]

    def lines(self, service_id):
        return [each.data for each in sse.parse([self.http.get(f"/services/{service_id}/logs?follow=false").content])][
            :-1
        ]

    def until_printed(self, service_id, line, times=1):
        until(lambda: self.lines(service_id).count(line) >= times, 60, f"the line {line!r}")

    @contextmanager
    def events(self, query="", **options):
        with self.http.stream("GET", f"/events?{query}", **options) as answer:
            assert answer.status_code == 200
            yield (json.loads(each.data) | {"sse_id": int(each.id)} for each in sse.parse(answer.iter_bytes()))

    def delete_all(self):
        for each in self.http.get("/services").json()["services"]:
            self.http.delete(f"/services/{each['service_id']}?force=true")
        until(lambda: not self.http.get("/services").json()["total"])
