"""What all faces share of HTTP: identity, middleware, parsing, streaming and the port proxy.

A request passes through these, in this order:

1. `protocol` and `websocket_protocol` bound the time and the memory that a connection may take.
2. `middleware` gives the request an id and a span, checks its origin, and makes it wait until the server is ready.
3. Litestar finds its route, and `deprecation` marks the answer if that route is to be replaced.
4. `identity` names the caller, and applies the route's access rule and the tenant's rate limit.
5. `buffers` gives it a reservation, with which it takes room for anything large.
6. The face's handler reads it with `inputs`, and answers by itself or through `streaming` or `proxy`.

Whatever is raised on the way becomes an answer in `errors`, in the face's own shape from `envelopes`.
"""
