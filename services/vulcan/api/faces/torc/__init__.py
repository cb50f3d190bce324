"""The /torc-service/v1 face: workflows, as the Torc client and Torc's specification each address them.

The two often differ in a route's path, in where a value is sent, or in a value's form. Every variant is accepted, and
the client's is answered. Each handler gets a `Call`, parses what it needs, calls one command or query of
`vulcan_events.workflow`, and returns what to answer as JSON.
"""

from vulcan.api.faces.torc import actions, bulk, groups, jobs, records, relations, stream, workers, workflows

_MODULES = (workflows, records, bulk, jobs, relations, actions, workers, groups, stream)
ROUTES = [route for module in _MODULES for route in module.ROUTES]
