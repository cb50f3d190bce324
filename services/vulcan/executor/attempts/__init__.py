"""Claims, runs and reports the work that this node is given: workloads, services and sandboxes."""
