"""What can be read in Vulcan: views that are folded from the log and can be thrown away.

These modules are not yet a public Python interface.
"""
