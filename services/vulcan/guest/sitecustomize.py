"""Takes over `python main.py` just before the interpreter opens main.py.

The agent runs inside this import. A forked child that is to be a Python program returns from it, and the interpreter
goes on to run main.py by itself. So nothing of ours is on the program's stack, and tracebacks, `__main__`, atexit,
threads and exit codes are Python's own.
"""

import sys

_modules_at_start = set(sys.modules)
# The package is called `guest` only inside a machine. Unlike a statement, this import leaves no name behind.
__import__("guest.boot").boot.run(_modules_at_start)
