"""Checks and mends the files in which the embedded NATS keeps the log.

NATS stores a stream as numbered *blocks*: files of records, each with a checksum. When it meets a damaged record it
either skips it or cuts the file off there, and usually says nothing. So Vulcan checks the blocks before NATS opens
them, while everything that follows the damage can still be saved.
"""
