"""Vulcan runs untrusted code in real isolation and keeps a replayable history.

    from vulcan import Client

    print(Client().run("print(6*7)", runtime="python").stdout)

These names are the package's whole public interface. They are loaded on first use, so that the command starts quickly.
"""

from typing import TYPE_CHECKING

__all__ = [
    "ApiError",
    "Artifact",
    "AsyncClient",
    "AsyncSandbox",
    "CaseResult",
    "Client",
    "Event",
    "Exec",
    "FileEntry",
    "Job",
    "NotFound",
    "Output",
    "Sandbox",
    "SandboxInfo",
    "Service",
    "ServiceEvent",
    "Stats",
    "Unreachable",
    "Upload",
    "VulcanError",
    "Workflow",
    "Workload",
]

if TYPE_CHECKING:
    from vulcan.client.clients import AsyncClient, Client
    from vulcan.client.errors import ApiError, NotFound, Unreachable, VulcanError
    from vulcan.client.models import (
        Artifact,
        CaseResult,
        Event,
        Exec,
        FileEntry,
        Job,
        Output,
        SandboxInfo,
        Service,
        ServiceEvent,
        Stats,
        Upload,
        Workflow,
        Workload,
    )
    from vulcan.client.sandboxes import AsyncSandbox, Sandbox
else:

    def __getattr__(name: str) -> object:
        if name in __all__:
            from vulcan.client import clients, errors, models, sandboxes

            for module in (clients, errors, models, sandboxes):
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module 'vulcan' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
