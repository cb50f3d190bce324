"""Workflows over plain HTTP."""

TORC = "/torc-service/v1"


class Torc:
    """One workflow, whose jobs are known by name."""

    def __init__(self, client, **fields):
        self.http, self.ids = client, {}
        self.id = self.call("POST", "/workflows", name="w", **fields)["id"]
        self.path = f"/workflows/{self.id}"

    def call(self, method, path, /, expect=200, **body):
        answer = self.http.request(method, TORC + path, json=body or None)
        assert answer.status_code == expect, answer.text
        return answer.json()

    def add(self, kind, **fields):
        return self.call("POST", f"/{kind}", workflow_id=self.id, **fields)["id"]

    def job(self, name, *after, **fields):
        upstream = [self.ids[each] for each in after]
        self.ids[name] = self.add("jobs", **{"name": name, "command": "true", "depends_on_job_ids": upstream} | fields)
        return self.ids[name]

    def many(self, count, **fields):
        jobs = [{"workflow_id": self.id, "name": f"j{n}", "command": "true", **fields} for n in range(count)]
        return [each["id"] for each in self.call("POST", "/bulk_jobs", jobs=jobs)["jobs"]]

    def act(self, action, expect=200, **body):
        return self.call("POST", f"{self.path}/{action}", expect, **body)

    def complete(self, name, code=0, expect=200):
        return self.call("POST", f"/jobs/{self.ids[name]}/complete", expect, return_code=code)

    def statuses(self):
        return {each["name"]: each["status"] for each in self.call("GET", f"{self.path}/jobs")["items"]}


def define(client, *jobs, expect=201, query="", **fields):
    answer = client.post(f"/v1/workflows{query}", json={"name": "w", "jobs": jobs, **fields})
    assert answer.status_code == expect, answer.text
    return answer.json()


def finished(client, workflow):
    """With its jobs by name."""
    state = client.get(f"/v1/workflows/{workflow['id']}?wait=100").json()
    assert not state["running"], state
    return state | {"jobs": {each["name"]: each for each in state["jobs"]}}


def file_of(client, workflow, name):
    return client.get(f"/v1/workflows/{workflow['id']}/files", params={"name": name}).text
