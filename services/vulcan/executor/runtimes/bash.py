"""Moved to the catalog."""

from vulcan.catalog.runtimes.bash import as_unix

__all__ = ["as_unix"]
