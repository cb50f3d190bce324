"""The commands and queries on services: programs that are kept running under supervision."""
