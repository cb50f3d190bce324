import json

from vulcan.api.http import errors
from vulcan_events.aggregate import Refused
from vulcan_events.log.errors import NotFound


class NoSuchThing(NotFound):
    pass


class AlreadyDone(Refused):
    pass


def answer(path, error):
    """Return the status and the decoded body of the answer to a request that raised `error`."""
    status, _, body = errors.answer({"path": path, "state": {}}, error)
    return status, json.loads(body)


def test_a_subclass_of_an_expected_exception_has_its_status():
    assert answer("/v1/things", NoSuchThing("no such thing")) == (404, {"error": "no such thing"})


def test_a_subclass_of_a_refusal_is_a_refusal_in_each_faces_terms():
    status, _ = answer("/v1/things", AlreadyDone("it is done"))
    assert status == 409
    status, body = answer("/api/internal/jobs", AlreadyDone("it is done"))
    assert (status, body["error"]["code"]) == (404, "RESOURCE_ALREADY_PROCESSED")


def test_any_other_exception_is_a_500_that_tells_nothing():
    assert answer("/v1/things", KeyError("a detail")) == (500, {"error": "internal server error"})
