"""Moved to the catalog."""

from vulcan.catalog.runtimes.wasm import STANDBY

__all__ = ["STANDBY"]
