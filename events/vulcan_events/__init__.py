"""What can happen in Vulcan, and the log that records it.

The JSON on the streams is the public format. These modules are not yet a public Python interface.
"""
