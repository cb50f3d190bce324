"""What can be read in Vulcan: views that are folded from the log and can be thrown away.

Each view is a module with two halves. Its `project` turns a batch of events into writes, and its class answers queries.
The projector commits the writes of all views together with a checkpoint, and a reader waits until that checkpoint has
reached the end of the log. `views` puts them together, and `database` says how their SQL is written.

These modules are not yet a public Python interface.
"""
