"""These tests hold today's code to what each release stored and promised.

`recorded/` has a folder for each release, which `record.py` wrote and which is never changed afterwards. The tests
reach Vulcan only through its public interfaces, so they stay as they are when its modules move.
"""
