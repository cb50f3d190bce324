"""The operator's settings. Each field is the environment variable VULCAN_<NAME>."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan_events.program import Limits
from vulcan_events.quota import Quota
from vulcan_events.sandbox import COMPONENT_PATTERN
from vulcan_events.workflow.sizes import DEFAULT_BOUNDS, Bounds

Positive = Annotated[int, Meta(ge=1, le=2**40)]
Size = Annotated[int, Meta(ge=0, le=2**40)]
Seconds = Annotated[float, Meta(gt=0, le=86400)]
Percent = Annotated[int, Meta(ge=1, le=100)]

MIN_MEM_MB = 16
DEFAULT_ADDRESS = ":8080"
INTERNAL_AUDIENCE = "traforato-internal"
# Each isolation, with the runtimes that it can run.
SUPPORTED = {
    "microvm": ("python", "go", "bash", "node"),
    "gvisor": ("oci", "python", "bash", "go", "node", "elixir"),
    "jail": ("python", "bash", "go", "node", "elixir"),
    "isolate": ("node", "wasm"),
}
_REGISTRY = re.compile(r"(?P<scheme>https?://)?(?P<host>[a-z0-9.-]+(:[0-9]+)?)/?")
BASE_URL = re.compile(r"https?://[\w.:\[\]-]{1,255}(/[\w./~%-]{0,255})?", re.ASCII)
# A guest with this much fits a microVM of 2 GiB.
_SANDBOX_MEM_MB = 1536
_SERVICES_OF_A_TENANT = 64
_BUILD_MESSAGE_BYTES = 256 << 10
_WORDS = {"yes": "true", "on": "true", "no": "false", "off": "false", "warning": "warn"}


class BadSetting(Exception):
    pass


class Slots(NamedTuple):
    """How many of something a node has, and how many of those one tenant may hold."""

    node: int
    tenant: int


class Settings(Struct, frozen=True, kw_only=True):
    # Without one the API takes :8080, and other roles do not listen.
    listen_addr: str = ""
    log_level: Literal["debug", "info", "warn", "error"] = "info"
    allow_anonymous: bool = False
    cors_origins: str = ""
    tls_cert: str = ""
    tls_key: str = ""

    auth: Literal["auto", "required", "off"] = "auto"
    jwt_secret: str = ""
    jwt_issuer: str = "traforato"
    jwt_audience: str = "traforato-api"
    htpasswd_file: str = ""
    tls_client_ca: str = ""
    admins: str = ""
    enforce_access_control: bool = False
    secret_keys_file: str = ""

    max_queued: Positive = 100_000
    tenant_max_running: Positive | None = None
    tenant_max_cpus: Positive | None = None
    tenant_max_mem_mb: Positive | None = None
    tenant_max_workflows: Positive = 10_000
    workflow_max_mb: Positive = DEFAULT_BOUNDS.max_bytes >> 20
    workflow_max_dependencies: Positive = DEFAULT_BOUNDS.max_dependencies
    workflow_cache_mb: Positive | None = None
    tenant_max_streams: Positive = 2048
    requests_per_minute: Positive = 300_000
    failed_logins_per_minute: Positive = 100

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
    buffers_mb: Positive = 128
    max_streams: Positive = 4096
    header_timeout_s: Seconds = 10
    body_timeout_s: Seconds = 30
    write_timeout_s: Seconds = 30
    sse_heartbeat_s: Seconds = 10

    max_concurrency: Positive = max(10, 2 * (os.cpu_count() or 1))
    node_cpus: Positive | None = None
    node_mem_mb: Positive = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 3 // 4 >> 20
    pool_mb: Size = 256
    lease_s: Seconds = 15
    forget_nodes_after_s: Annotated[float, Meta(gt=0, le=2**31)] = 86400
    shutdown_grace_s: Annotated[float, Meta(ge=0)] = 3
    cgroups: bool = True

    advertise_url: str = ""
    broker_id: str = "vulcan"
    hardware_sku: str = ""
    long_lived_mem_percent: Percent = 85
    tenant_long_lived_mem_percent: Percent = 60
    max_live_sandboxes: Size | None = None
    tenant_max_live_sandboxes: Positive | None = None
    sandbox_mem_mb: Annotated[int, Meta(ge=MIN_MEM_MB)] | None = None
    sandbox_disk_mb: Positive = 1024
    sandbox_max_ttl_s: Annotated[int, Meta(ge=1, le=2**31)] = 7 * 86400
    max_live_services: Size | None = None
    tenant_max_live_services: Positive | None = None
    tenant_max_services: Positive = 1000

    remote_lease_s: Seconds = 30
    worker_polls_per_minute: Positive = 60
    worker_statuses_per_minute: Positive = 600
    worker_logs_per_minute: Positive = 1000
    worker_reports_per_5_minutes: Positive = 60

    nats_server: str = ""
    bwrap: str = ""
    node: str = ""
    python: str = ""
    go: str = ""
    go_packages: str = "std"
    runsc: str = ""
    kernel: str = ""

    @classmethod
    def load(cls, environment: Mapping[str, str] = os.environ) -> "Settings":
        values = {}
        for field in msgspec.structs.fields(cls):
            variable = f"VULCAN_{field.name.upper()}"
            if text := environment.get(variable, "").strip():
                word = text if field.type is str else text.lower()
                word = _WORDS.get(word, word) if field.type is bool or field.name == "log_level" else word
                try:
                    values[field.name] = msgspec.convert(word, field.type, strict=False)
                except msgspec.ValidationError as error:
                    raise BadSetting(f"{variable}={text} is not usable: {_expectation(field.type, error)}") from None
        settings = cls(**values)
        for name in ("timeout_s", "mem_mb", "cpus"):
            if getattr(settings, f"default_{name}") > getattr(settings, f"max_{name}"):
                raise BadSetting(f"VULCAN_DEFAULT_{name.upper()} is above VULCAN_MAX_{name.upper()}")
        if (settings.tls_key or settings.tls_client_ca) and not settings.tls_cert:
            raise BadSetting("VULCAN_TLS_KEY and VULCAN_TLS_CLIENT_CA need VULCAN_TLS_CERT")
        if settings.auth == "off" and settings.requires_auth:
            raise BadSetting("VULCAN_AUTH=off contradicts VULCAN_JWT_SECRET, _HTPASSWD_FILE or _TLS_CLIENT_CA")
        if settings.jwt_audience == INTERNAL_AUDIENCE:
            raise BadSetting(f"VULCAN_JWT_AUDIENCE={INTERNAL_AUDIENCE} is the audience of workers' own tokens")
        if not re.fullmatch(COMPONENT_PATTERN, settings.broker_id):
            raise BadSetting("VULCAN_BROKER_ID is not usable: expected 1 to 64 letters, digits or '_'")
        if settings.advertise_url and not BASE_URL.fullmatch(settings.advertise_url):
            raise BadSetting("VULCAN_ADVERTISE_URL is not usable: expected http://HOST:PORT or https://HOST")
        settings.wanted_backends()
        settings.allowed_registries()
        return settings

    @property
    def data_path(self) -> Path:
        return Path(self.data_dir or f"{self.db_path}.d").absolute()

    @property
    def secret_keys_path(self) -> Path:
        return Path(self.secret_keys_file or self.data_path / "keys/secrets").absolute()

    @property
    def requires_auth(self) -> bool:
        """Whatever the log holds. An API key there turns authentication on too."""
        return self.auth == "required" or bool(self.jwt_secret or self.htpasswd_file or self.tls_client_ca)

    @property
    def cache_path(self) -> Path:
        default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vulcan"
        return Path(self.cache_dir or default).absolute()

    @property
    def workflow_bounds(self) -> Bounds:
        return Bounds(self.workflow_max_mb << 20, self.workflow_max_dependencies)

    @property
    def workflow_cache_bytes(self) -> int:
        """By default, a process can keep three of the largest workflows in memory."""
        return (self.workflow_cache_mb or 3 * self.workflow_max_mb) << 20

    def address(self) -> tuple[str, int]:
        """The host, which may be empty, and the port to listen on."""
        host, _, port = (self.listen_addr or DEFAULT_ADDRESS).rpartition(":")
        if not (port.isascii() and port.isdigit() and int(port) < 1 << 16):
            raise BadSetting(f"VULCAN_LISTEN_ADDR={self.listen_addr} is not usable: expected :PORT or HOST:PORT")
        return host.strip("[]"), int(port)

    def url(self, host: str, port: int) -> str:
        return f"http{'s' if self.tls_cert else ''}://{f'[{host}]' if ':' in host else host}:{port}"

    def wanted_backends(self) -> list[str]:
        names = listed(self.backends.lower()) or list(SUPPORTED)
        if not set(names) <= set(SUPPORTED):
            raise BadSetting(f"VULCAN_BACKENDS={self.backends} is not usable: expected some of {', '.join(SUPPORTED)}")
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

    @property
    def sandbox_slots(self) -> Slots:
        return _slots(self.max_live_sandboxes, self.tenant_max_live_sandboxes, usual=os.cpu_count() or 1)

    @property
    def service_slots(self) -> Slots:
        return _slots(self.max_live_services, self.tenant_max_live_services, usual=_SERVICES_OF_A_TENANT)

    @property
    def sandbox_cpus(self) -> Slots:
        """What the CPUs of sandboxes may add up to. One sandbox may always have every core."""
        cores = os.cpu_count() or 1
        return Slots(max(cores, self.sandbox_slots.node), max(cores, self.sandbox_slots.tenant))

    def sandbox_limits(self, cpus: int) -> Limits:
        """A tenant's sandboxes divide half of the node's memory by CPU. Their files are in it, and run out first."""
        share_mb = max(MIN_MEM_MB, min(_SANDBOX_MEM_MB, self.node_mem_mb // 2 // self.sandbox_cpus.tenant))
        mem_mb = cpus * (self.sandbox_mem_mb or share_mb)
        return replace(
            self.default_limits(), cpus=cpus, mem_mb=mem_mb, disk_mb=min(self.sandbox_disk_mb, mem_mb * 2 // 3)
        )

    def default_quota(self) -> Quota:
        return Quota(
            running=self.tenant_max_running,
            queued=self.max_queued,
            cpus=self.tenant_max_cpus,
            mem_mb=self.tenant_max_mem_mb,
            requests_per_minute=self.requests_per_minute,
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


def _slots(of_node: int | None, of_tenant: int | None, *, usual: int) -> Slots:
    """By default a node has twice what one tenant may hold. A number that is given for the node alone is not split."""
    if of_node is None:
        of_tenant = of_tenant or usual
        return Slots(2 * of_tenant, of_tenant)
    return Slots(of_node, min(of_node, of_tenant or of_node))


def listed(text: str) -> list[str]:
    return [entry.strip() for entry in text.split(",") if entry.strip()]


def _expectation(kind: object, error: msgspec.ValidationError) -> str:
    described = msgspec.inspect.type_info(kind)
    if isinstance(described, msgspec.inspect.LiteralType):
        return "expected one of " + ", ".join(map(str, described.values))
    return str(error).replace(", got `str`", "").replace("Expected", "expected")
