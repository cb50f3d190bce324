"""The commands and queries beneath every face."""
