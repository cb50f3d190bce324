"""The executor role: claims workloads, runs them in machines, and reports."""
