"""Holds large contents and waiting output in bounded memory."""
