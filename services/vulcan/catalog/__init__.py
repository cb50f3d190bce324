"""One description of each runtime and each isolation, and the routing between them."""
