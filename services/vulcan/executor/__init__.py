"""The executor role, which claims workloads, services and sandboxes, runs them in machines, and reports on them."""
