"""Keeps secrets out of the log by sealing them, and out of what programs print by masking them."""
