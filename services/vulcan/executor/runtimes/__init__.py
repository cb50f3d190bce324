"""The former home of the runtimes, which are now in `vulcan.catalog.runtimes`."""
