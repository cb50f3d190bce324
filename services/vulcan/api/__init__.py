"""The API role, in four layers. Each imports only those below it.

- `server` puts the routes and the middleware together, and serves them.
- `faces` are the HTTP interfaces. A face only translates: its routes, its field names and its error envelope.
- `core` has the commands and queries beneath every face.
- `http` has what all faces share of HTTP.
"""
