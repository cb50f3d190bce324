"""The former home of these names, from which `provisioning` still imports them."""

from vulcan.cli.groups import Group
from vulcan.cli.options import AS_JSON

__all__ = ["AS_JSON", "Group"]
