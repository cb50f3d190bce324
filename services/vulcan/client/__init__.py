"""Talking to a server over HTTP. Not yet a public interface."""
