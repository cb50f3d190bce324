"""The commands and queries beneath every face.

A rule that two faces would have to agree on belongs here. The core may use `api.http`, for its errors, callers and
buffers, and never a face.

Parts that hold state, or that other parts are built from, are objects on the context (see `context`). The rest are
functions that take the context.
"""
