"""Runs the `vulcan` command as `python -m vulcan`."""

from vulcan.cli import main

main()
