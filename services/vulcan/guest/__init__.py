"""The code that runs inside a machine.

It runs on the machine's own Python, so it uses the standard library and relative imports only. Every
Python program is forked from it, so it imports little. The host trusts nothing that it says.
"""
