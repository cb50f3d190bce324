"""The operator's settings. Each field is the environment variable VULCAN_<NAME>, as in docs/configuration.md."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from vulcan import catalog
from vulcan.server import process_cgroups, storage_urls
from vulcan.text import addresses
from vulcan_events.envelope import TOKEN_PATTERN
from vulcan_events.program import Limits
from vulcan_events.quota import Quota
from vulcan_events.sandbox import COMPONENT_PATTERN
from vulcan_events.workflow.sizes import DEFAULT_BOUNDS, Bounds

Positive = Annotated[int, Meta(ge=1, le=2**40)]
Size = Annotated[int, Meta(ge=0, le=2**40)]
Seconds = Annotated[float, Meta(gt=0, le=86400)]
Percent = Annotated[int, Meta(ge=1, le=100)]

MIN_MEM_MB = 16
# The audience of the tokens with which Vulcan's own nodes call each other.
INTERNAL_AUDIENCE = "traforato-internal"
BASE_URL = re.compile(r"https?://[\w.:\[\]-]{1,255}(/[\w./~%-]{0,255})?", re.ASCII)

_REGISTRY = re.compile(r"(?P<scheme>https?://)?(?P<host>[a-z0-9.-]+(:[0-9]+)?)/?")
_BUILD_MESSAGE_BYTES = 256 << 10
_DEFAULT_MEM_MB = 256
# Other ways in which people write a boolean or a log level.
_SYNONYMS = {"yes": "true", "on": "true", "no": "false", "off": "false", "warning": "warn"}


class BadSetting(Exception):
    """A setting is not usable. The message names its variable."""


def _default_node_mem_mb() -> int:
    """Return three quarters of the memory that the host, a container or a systemd unit lets this process have."""
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if limit_bytes := process_cgroups.memory_limit_bytes():
        memory_bytes = min(memory_bytes, limit_bytes)
    return max(_DEFAULT_MEM_MB, (memory_bytes * 3 // 4) >> 20)


class Settings(Struct, frozen=True, kw_only=True):
    """The settings of one process, with what follows directly from them."""

    # Listening and logging. Without an address the API takes :8080, and the other roles do not listen.
    listen_addr: str = ""
    log_level: Literal["debug", "info", "warn", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"
    allow_anonymous: bool = False
    cors_origins: str = ""
    tls_cert: str = ""
    tls_key: str = ""

    # Who may call, and the keys that seal secrets.
    auth: Literal["auto", "required", "off"] = "auto"
    jwt_secret: str = ""
    jwt_issuer: str = "traforato"
    jwt_audience: str = "traforato-api"
    htpasswd_file: str = ""
    htpasswd_tenant: str = ""
    tls_client_ca: str = ""
    admins: str = ""
    enforce_access_control: bool = False
    secret_keys_file: str = ""

    # Each tenant's default quota and bounds.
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

    # Storage and the log.
    db_path: str = "vulcan.db"
    database_url: str = ""
    data_dir: str = ""
    cache_dir: str = ""
    nats_url: str = ""
    nats_user: str = ""
    nats_password: str = ""
    nats_creds: str = ""
    nats_ca: str = ""
    nats_cert: str = ""
    nats_key: str = ""
    nats_replicas: Annotated[int, Meta(ge=1, le=5)] | None = None
    retention_days: Annotated[float, Meta(ge=0, le=36500)] | None = None

    # Which isolation work gets, and which backends a node offers.
    routes: str = ""
    min_isolation: str = ""
    backends: str = ""
    runtimes_file: str = ""

    # OCI images.
    registries: str = ""
    registry_auth_file: str = ""
    images_mb: Size = 10240
    pull_timeout_s: Positive = 600

    # The limits of one program and of its build.
    default_timeout_s: Positive = 30
    default_job_timeout_s: Positive = 60
    default_mem_mb: Annotated[int, Meta(ge=MIN_MEM_MB)] = _DEFAULT_MEM_MB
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
    max_upload_mb: Positive = 256
    upload_cache_mb: Size = 2048

    # The bounds and timeouts of HTTP.
    max_request_bytes: Positive = 16 << 20
    buffers_mb: Positive = 128
    max_streams: Positive = 4096
    header_timeout_s: Seconds = 10
    body_timeout_s: Seconds = 30
    write_timeout_s: Seconds = 30
    sse_heartbeat_s: Seconds = 10

    # An executor node.
    max_concurrency: Positive = max(10, 2 * (os.cpu_count() or 1))
    node_cpus: Positive | None = None
    node_mem_mb: Positive = _default_node_mem_mb()
    pool_mb: Size = 256
    lease_s: Seconds = 15
    forget_nodes_after_s: Annotated[float, Meta(gt=0, le=2**31)] = 86400
    shutdown_grace_s: Annotated[float, Meta(ge=0)] = 3
    cgroups: bool = True

    # Sandboxes and services. `executor.capacity` fills in the numbers that are not set.
    advertise_url: str = ""
    relay: bool = False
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

    # Remote workers.
    remote_lease_s: Seconds = 30
    worker_polls_per_minute: Positive = 60
    worker_statuses_per_minute: Positive = 600
    worker_logs_per_minute: Positive = 1000
    worker_reports_per_5_minutes: Positive = 60

    # Programs and files of the host, where those that Vulcan would find are not the right ones.
    nats_server: str = ""
    bwrap: str = ""
    node: str = ""
    python: str = ""
    go: str = ""
    go_packages: str = "std"
    cpp_standards: str = "gnu++17,c++17,c++2a"
    javac: str = ""
    rustc: str = ""
    runsc: str = ""
    kernel: str = ""

    @classmethod
    def load(cls, environment: Mapping[str, str] = os.environ) -> "Settings":
        """Read the settings from environment variables, or raise BadSetting. An empty variable counts as unset.

        This also adds the runtimes of VULCAN_RUNTIMES_FILE to the catalog, since other settings may name them.
        """
        values = {}
        for field in msgspec.structs.fields(cls):
            variable = f"VULCAN_{field.name.upper()}"
            if text := environment.get(variable, "").strip():
                values[field.name] = _parse(field, variable, text)
        if "default_timeout_s" in values:
            # An operator who has chosen a default time means it for the jobs of workflows too.
            values.setdefault("default_job_timeout_s", values["default_timeout_s"])
        # Spaces around a password are part of it.
        values["nats_password"] = environment.get("VULCAN_NATS_PASSWORD", "")
        settings = cls(**values)
        _check_defaults_within_maxima(settings)
        _check_authentication(settings)
        _check_storage(settings)
        _check_formats(settings)
        if settings.runtimes_file:
            _load_runtimes(settings.runtimes_file)
        return settings

    @property
    def data_path(self) -> Path:
        return Path(self.data_dir or f"{self.db_path}.d").absolute()

    @property
    def secret_keys_path(self) -> Path:
        return Path(self.secret_keys_file or self.data_path / "keys/secrets").absolute()

    @property
    def requires_auth(self) -> bool:
        """Return whether these settings turn authentication on. An API key in the log does that too."""
        return self.auth == "required" or bool(self.jwt_secret or self.htpasswd_file or self.tls_client_ca)

    @property
    def cache_path(self) -> Path:
        if self.cache_dir:
            return Path(self.cache_dir).absolute()
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return Path(user_cache, "vulcan").absolute()

    @property
    def workflow_bounds(self) -> Bounds:
        return Bounds(self.workflow_max_mb << 20, self.workflow_max_dependencies)

    @property
    def workflow_cache_bytes(self) -> int:
        """Return how much a process may cache of workflows. By default that is three of the largest."""
        return (self.workflow_cache_mb or 3 * self.workflow_max_mb) << 20

    def address(self) -> tuple[str, int]:
        """Return the host, which may be empty, and the port to listen on."""
        try:
            return addresses.host_and_port(self.listen_addr)
        except ValueError as error:
            raise BadSetting(str(error)) from None

    def url(self, host: str, port: int) -> str:
        """Return the URL at which this server answers on a host and a port."""
        return addresses.url(host, port, has_tls=bool(self.tls_cert))

    def wanted_backends(self) -> list[str]:
        """Return the isolations that this node should offer if it can. By default that is all of them."""
        known = catalog.isolation_names()
        wanted = listed(self.backends.lower())
        if any(name not in known for name in wanted):
            raise BadSetting(f"VULCAN_BACKENDS={self.backends} is not usable: expected some of {', '.join(known)}")
        return wanted or known

    def allowed_registries(self) -> dict[str, bool]:
        """Return, for each registry that images may be pulled from, whether it must be reached over verified TLS."""
        uses_tls = {}
        for entry in listed(self.registries.lower()):
            found = _REGISTRY.fullmatch(entry)
            if found is None:
                raise BadSetting(
                    f"VULCAN_REGISTRIES={self.registries} is not usable: expected HOST or http://HOST:PORT"
                )
            uses_tls[found["host"]] = found["scheme"] != "http://"
        return uses_tls

    def default_limits(self) -> Limits:
        return Limits(
            cpus=self.default_cpus,
            mem_mb=self.default_mem_mb,
            timeout_s=self.default_timeout_s,
            processes=self.max_processes,
            disk_mb=self.disk_mb,
            output_bytes=self.max_output_bytes,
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


def listed(text: str) -> list[str]:
    """Return the entries of a comma-separated list, stripped and without the empty ones."""
    return [entry.strip() for entry in text.split(",") if entry.strip()]


def _parse(field: msgspec.structs.FieldInfo, variable: str, text: str) -> Any:
    """Return the value of a field that a variable's text gives. Only the case of free text matters."""
    word = text if field.type is str else text.lower()
    if field.type is bool or field.name == "log_level":
        word = _SYNONYMS.get(word, word)
    try:
        return msgspec.convert(word, field.type, strict=False)
    except msgspec.ValidationError as error:
        raise BadSetting(f"{variable}={text} is not usable: {_expectation(field.type, error)}") from None


def _expectation(field_type: object, error: msgspec.ValidationError) -> str:
    """Say, for an operator, what a field would have accepted."""
    described = msgspec.inspect.type_info(field_type)
    if isinstance(described, msgspec.inspect.LiteralType):
        return "expected one of " + ", ".join(map(str, described.values))
    return str(error).replace(", got `str`", "").replace("Expected", "expected")


def _load_runtimes(path: str) -> None:
    from vulcan.catalog import runtimes_file

    try:
        runtimes_file.load(Path(path))
    except runtimes_file.BadRuntimesFile as error:
        raise BadSetting(f"VULCAN_RUNTIMES_FILE={path} is not usable: {error}") from None


def _check_defaults_within_maxima(settings: Settings) -> None:
    for name in ("timeout_s", "mem_mb", "cpus"):
        if getattr(settings, f"default_{name}") > getattr(settings, f"max_{name}"):
            raise BadSetting(f"VULCAN_DEFAULT_{name.upper()} is above VULCAN_MAX_{name.upper()}")


def _check_authentication(settings: Settings) -> None:
    if (settings.tls_key or settings.tls_client_ca) and not settings.tls_cert:
        raise BadSetting("VULCAN_TLS_KEY and VULCAN_TLS_CLIENT_CA need VULCAN_TLS_CERT")
    if settings.auth == "off" and settings.requires_auth:
        raise BadSetting("VULCAN_AUTH=off (--no-auth) contradicts VULCAN_JWT_SECRET, _HTPASSWD_FILE or _TLS_CLIENT_CA")
    if settings.htpasswd_tenant and not re.match(TOKEN_PATTERN, settings.htpasswd_tenant):
        raise BadSetting("VULCAN_HTPASSWD_TENANT is not usable: expected 1 to 64 letters, digits, '_' or '-'")
    if settings.jwt_audience == INTERNAL_AUDIENCE:
        raise BadSetting(f"VULCAN_JWT_AUDIENCE={INTERNAL_AUDIENCE} is the audience of workers' own tokens")


def _check_storage(settings: Settings) -> None:
    if settings.nats_url and (problem := storage_urls.nats_problem(settings.nats_url)):
        raise BadSetting(f"VULCAN_NATS_URL is not usable: {problem}")
    if settings.database_url and (problem := storage_urls.postgres_problem(settings.database_url)):
        raise BadSetting(f"VULCAN_DATABASE_URL is not usable: {problem}")
    if bool(settings.nats_user) != bool(settings.nats_password):
        raise BadSetting("VULCAN_NATS_USER and VULCAN_NATS_PASSWORD must be set together")


def _check_formats(settings: Settings) -> None:
    if not re.fullmatch(COMPONENT_PATTERN, settings.broker_id):
        raise BadSetting("VULCAN_BROKER_ID is not usable: expected 1 to 64 letters, digits or '_'")
    if settings.advertise_url and not BASE_URL.fullmatch(settings.advertise_url):
        raise BadSetting("VULCAN_ADVERTISE_URL is not usable: expected http://HOST:PORT or https://HOST")
    # Each of these raises BadSetting if it cannot parse its list.
    settings.wanted_backends()
    settings.allowed_registries()
