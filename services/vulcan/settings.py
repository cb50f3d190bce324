"""The operator's settings. Each field is the environment variable VULCAN_<NAME>."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from vulcan_events.program import Limits

Positive = Annotated[int, Meta(ge=1, le=2**40)]
Size = Annotated[int, Meta(ge=0, le=2**40)]
Seconds = Annotated[float, Meta(gt=0, le=86400)]
MIN_MEM_MB = 16
ISOLATIONS = ("isolate", "jail", "gvisor", "microvm")
_REGISTRY = re.compile(r"(?P<scheme>https?://)?(?P<host>[a-z0-9.-]+(:[0-9]+)?)/?")
_BUILD_MESSAGE_BYTES = 256 << 10
_WORDS = {"yes": "true", "on": "true", "no": "false", "off": "false", "warning": "warn"}


class BadSetting(Exception):
    pass


class Settings(Struct, frozen=True, kw_only=True):
    listen_addr: str = ":8080"
    log_level: Literal["debug", "info", "warn", "error"] = "info"
    allow_anonymous: bool = False
    cors_origins: str = ""

    db_path: str = "vulcan.db"
    database_url: str = ""
    data_dir: str = ""
    cache_dir: str = ""
    nats_url: str = ""
    nats_creds: str = ""
    nats_ca: str = ""
    nats_cert: str = ""
    nats_key: str = ""
    nats_replicas: Annotated[int, Meta(ge=1, le=5)] | None = None
    retention_days: Annotated[float, Meta(ge=0, le=36500)] | None = None

    routes: str = ""
    min_isolation: str = ""
    backends: str = ""

    registries: str = ""
    registry_auth_file: str = ""
    images_mb: Size = 10240
    pull_timeout_s: Positive = 600

    default_timeout_s: Positive = 30
    default_mem_mb: Annotated[int, Meta(ge=MIN_MEM_MB)] = 256
    default_cpus: Positive = 1
    max_timeout_s: Positive = 3600
    max_mem_mb: Positive = 4096
    max_cpus: Positive = 16
    max_processes: Positive = 128
    disk_mb: Positive = 128
    max_output_bytes: Positive = 8 << 20
    artifacts_mb: Size = 64
    build_timeout_s: Positive = 120
    build_mem_mb: Positive = 1024
    build_cache_mb: Size = 512

    max_request_bytes: Positive = 16 << 20
    max_streams: Positive = 4096
    header_timeout_s: Seconds = 10
    body_timeout_s: Seconds = 30
    write_timeout_s: Seconds = 30
    sse_heartbeat_s: Seconds = 10

    max_concurrency: Positive = max(10, 2 * (os.cpu_count() or 1))
    node_cpus: Positive | None = None
    node_mem_mb: Positive = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 3 // 4 >> 20
    max_queued: Positive = 100_000
    pool_mb: Size = 256
    lease_s: Seconds = 15
    shutdown_grace_s: Annotated[float, Meta(ge=0)] = 3
    cgroups: bool = True

    nats_server: str = ""
    bwrap: str = ""
    node: str = ""
    python: str = ""
    go: str = ""
    runsc: str = ""
    kernel: str = ""

    @classmethod
    def load(cls, environment: Mapping[str, str] = os.environ) -> "Settings":
        values = {}
        for field in msgspec.structs.fields(cls):
            variable = f"VULCAN_{field.name.upper()}"
            if text := environment.get(variable, "").strip():
                word = text if field.type is str else _WORDS.get(text.lower(), text.lower())
                try:
                    values[field.name] = msgspec.convert(word, field.type, strict=False)
                except msgspec.ValidationError as error:
                    raise BadSetting(f"{variable}={text} is not usable: {_expectation(field.type, error)}") from None
        settings = cls(**values)
        for name in ("timeout_s", "mem_mb", "cpus"):
            if getattr(settings, f"default_{name}") > getattr(settings, f"max_{name}"):
                raise BadSetting(f"VULCAN_DEFAULT_{name.upper()} is above VULCAN_MAX_{name.upper()}")
        settings.wanted_backends()
        settings.allowed_registries()
        return settings

    @property
    def data_path(self) -> Path:
        return Path(self.data_dir or f"{self.db_path}.d").absolute()

    @property
    def cache_path(self) -> Path:
        default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vulcan"
        return Path(self.cache_dir or default).absolute()

    def address(self) -> tuple[str, int]:
        """The host, which may be empty, and the port to listen on."""
        host, _, port = self.listen_addr.rpartition(":")
        if not (port.isascii() and port.isdigit() and int(port) < 1 << 16):
            raise BadSetting(f"VULCAN_LISTEN_ADDR={self.listen_addr} is not usable: expected :PORT or HOST:PORT")
        return host.strip("[]"), int(port)

    def wanted_backends(self) -> list[str]:
        names = listed(self.backends.lower()) or list(ISOLATIONS)
        if not set(names) <= set(ISOLATIONS):
            raise BadSetting(f"VULCAN_BACKENDS={self.backends} is not usable: expected some of {', '.join(ISOLATIONS)}")
        return names

    def allowed_registries(self) -> dict[str, bool]:
        """Each host, and whether it must be reached over verified TLS."""
        found = [_REGISTRY.fullmatch(entry) for entry in listed(self.registries.lower())]
        if not all(found):
            raise BadSetting(f"VULCAN_REGISTRIES={self.registries} is not usable: expected HOST or http://HOST:PORT")
        return {entry["host"]: entry["scheme"] != "http://" for entry in found if entry}

    def default_limits(self) -> Limits:
        return Limits(
            cpus=self.default_cpus,
            mem_mb=self.default_mem_mb,
            timeout_s=self.default_timeout_s,
            processes=self.max_processes,
            disk_mb=self.disk_mb,
            output_bytes=self.max_output_bytes,
        )

    def build_limits(self) -> Limits:
        return Limits(
            cpus=2,
            mem_mb=self.build_mem_mb,
            timeout_s=self.build_timeout_s,
            processes=256,
            disk_mb=self.build_mem_mb,
            output_bytes=_BUILD_MESSAGE_BYTES,
        )


def listed(text: str) -> list[str]:
    return [entry.strip() for entry in text.split(",") if entry.strip()]


def _expectation(kind: object, error: msgspec.ValidationError) -> str:
    described = msgspec.inspect.type_info(kind)
    if isinstance(described, msgspec.inspect.LiteralType):
        return "expected one of " + ", ".join(map(str, described.values))
    return str(error).replace(", got `str`", "").replace("Expected", "expected")
