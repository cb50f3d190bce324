"""Moved to the catalog."""

from vulcan.catalog.runtimes.python import STANDBY

__all__ = ["STANDBY"]
