"""The former home of `progress`, from which `provisioning` still imports it."""

from vulcan.cli.printing import progress

__all__ = ["progress"]
