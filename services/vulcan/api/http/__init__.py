"""What all faces share of HTTP: identity, middleware, parsing, streaming and the port proxy."""
