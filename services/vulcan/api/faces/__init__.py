"""The HTTP faces.

A face only translates: it has routes, field names and an error envelope. A handler parses its request, calls a command
or a query of `api.core`, and renders the answer. No face imports another.

The Structs that a route's contract names appear in /openapi.json under their names and with their docstrings, and a
handler's docstring is its summary there.
"""
