"""The /judge0 face: Judge0's API for submissions. A submission is a workload with one case."""

from vulcan.api.faces.judge0 import information, submissions

ROUTES = [*information.ROUTES, *submissions.ROUTES]
