"""Asking a server the same questions that a release was asked."""

import base64
import json
from contextlib import suppress

from tests.support.credentials import bearer


def read(server, key, path):
    """Returns the answer to a GET as plain values. Of a refusal only the status counts, since its words may improve."""
    response = server.http.get(path, headers=bearer(key))
    if response.is_error:
        return {"status": response.status_code}
    media_type = response.headers["content-type"].partition(";")[0]
    if media_type == "application/json":
        body = response.json()
        if "timestamp" in body:
            body["timestamp"] = "the time of the answer"
    elif media_type == "text/event-stream":
        body = [_message(each) for each in server.streamed(path, headers=bearer(key))]
    else:
        body = base64.b64encode(response.content).decode()
    return {"status": response.status_code, "media_type": media_type, "body": body}


def printed(server, command):
    """Returns the JSON that an operator's command prints on stdout."""
    return json.loads(server.operate(*command.split()))


def events(server):
    return [json.loads(line) for line in server.operate("events").split("\n") if line]


def _message(event):
    data = event.data
    with suppress(ValueError):
        data = json.loads(data)
    return {"id": event.id, "event": event.name, "data": data}
