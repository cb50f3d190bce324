"""Running graphs in Vulcan's own sandboxes: their definitions, and their jobs as programs."""
