"""The scheduler role: offers waiting work to nodes, and takes it back from nodes that are gone."""
