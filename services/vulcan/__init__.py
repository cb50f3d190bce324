"""Vulcan runs untrusted code in real isolation and keeps a replayable history."""
