"""The code that runs inside a machine.

Every machine starts as `python3 main.py`, with this package on its path. Before the interpreter opens main.py it
imports `sitecustomize`, which hands control to `boot`. From there:

1. In the jail, the process is the `warm_parent`. It forks a cell for each machine, and each cell goes on from
   here. Under gVisor and in a microVM, the process is already alone in its machine.
2. The process becomes the `agent`, which serves the host's requests. They arrive in the frames of `wire`, and each has
   a `channel`.
3. The agent starts the program's process (`standby`), often before the program is known, and carries its input and
   output (`execution`). `meters` measure and limit it, and `platforms` holds what differs between kinds of machine.
4. A process that is to be a Python program returns from `boot`, and the interpreter runs main.py by itself.

This code runs on the machine's own Python, so it uses only the standard library and relative imports. Every Python
program is forked from it, so it imports little: it uses `_signal` and `_socket`, for example, and not the larger
modules around them. The host trusts nothing that it says.
"""
