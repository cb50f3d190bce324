"""What this host has: its system, cgroups, toolchains, images and caches."""
