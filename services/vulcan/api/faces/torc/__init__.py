"""The /torc-service/v1 face: workflows, as the Torc client and the specification each address them."""

from vulcan.api.faces.torc import actions, groups, jobs, records, relations, stream, workflows

ROUTES = [route for module in (workflows, records, jobs, relations, actions, groups, stream) for route in module.ROUTES]
