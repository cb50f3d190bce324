"""Runs a program against its cases, and gives each a verdict.

`judges` is the way in. `cases` starts a fresh machine for each case, and `capture` takes what the program prints there.
That is compared with the expected output here on the host, by `comparison`, or in one more machine, by a `checker`. So
nothing that is expected ever enters the program's machine.
"""
