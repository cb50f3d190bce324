# Gives each executor its container's own cgroup, so that the kernel enforces the limits of programs.
# It needs Docker 28 or later with cgroup v2 and the systemd driver. An earlier Docker refuses the option.
#
#     docker compose -f compose.yaml -f compose.cgroups.yaml up --build
services:
  executor:
    # With both of these, the container's runtime hands the group to the container's user. Its own limits stay root's.
    cgroup: private
    security_opt: ["writable-cgroups=true"]
