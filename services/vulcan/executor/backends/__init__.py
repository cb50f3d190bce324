"""The backends: each is one way to start an isolated machine."""
