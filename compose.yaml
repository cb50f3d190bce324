# One of each role, on NATS and Postgres. Only the API is published, and only on loopback.
name: vulcan

x-environment: &environment
  # No password is put in a URL, so each may have any characters.
  VULCAN_NATS_URL: nats://nats:4222
  VULCAN_NATS_USER: vulcan
  VULCAN_NATS_PASSWORD: ${NATS_PASSWORD:-vulcan}
  # A container is reached by its own address. Roles other than the API serve only their probes there.
  VULCAN_LISTEN_ADDR: 0.0.0.0:8080
  # Until the first `docker compose exec api vulcan keys create`.
  VULCAN_ALLOW_ANONYMOUS: "true"
  VULCAN_SECRET_KEYS_FILE: /etc/vulcan/secrets

x-role: &role
  # Each role's image has a name of its own, since builds that write one name at once can fail. They share all layers.
  build: .
  pull_policy: build
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: *environment
  depends_on:
    nats: {condition: service_healthy}
  healthcheck:
    test: [CMD, python3, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8080/readyz')"]
    interval: 10s
    timeout: 10s
    start_period: 30s

x-role-with-views: &role-with-views
  <<: *role
  environment: &environment-with-views
    <<: *environment
    VULCAN_DATABASE_URL: postgresql://vulcan@postgres:5432/vulcan
    PGPASSWORD: ${POSTGRES_PASSWORD:-vulcan}
  depends_on:
    nats: {condition: service_healthy}
    postgres: {condition: service_healthy}

services:
  nats:
    image: nats:2.12-alpine
    restart: unless-stopped
    environment:
      NATS_PASSWORD: ${NATS_PASSWORD:-vulcan}
    # NATS reads a variable as a piece of its configuration, so the password is first made a quoted string.
    command:
      - sh
      - -c
      - |
        escaped=$$(printf %s "$$NATS_PASSWORD" | sed 's/["\\]/\\&/g')
        QUOTED_PASSWORD="\"$$escaped\"" exec nats-server --config /etc/nats/vulcan.conf
    configs:
      - {source: nats, target: /etc/nats/vulcan.conf}
    volumes: ["log:/data"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
      interval: 5s
      start_period: 5m

  postgres:
    image: postgres:17-alpine
    restart: unless-stopped
    environment:
      POSTGRES_USER: vulcan
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-vulcan}
      POSTGRES_DB: vulcan
    volumes: ["views:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, vulcan]
      interval: 5s
      # The roles are not started at all if this fails, and the first start on a slow host can take minutes.
      start_period: 5m

  api:
    <<: *role-with-views
    image: vulcan-engine
    command: [serve, --role, api]
    environment:
      <<: *environment-with-views
      # No executor is published, so the API carries the requests for sandboxes and services' ports to them.
      VULCAN_RELAY: "true"
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["keys:/etc/vulcan"]

  projector:
    <<: *role-with-views
    command: [serve, --role, projector]

  scheduler:
    <<: *role
    command: [serve, --role, scheduler]

  executor:
    <<: *role
    command: [serve, --role, executor]
    environment:
      <<: *environment
      VULCAN_SHUTDOWN_GRACE_S: "60"
    stop_grace_period: 70s
    # This bounds each replica with all of its programs. 0 is no limit.
    mem_limit: ${EXECUTOR_MEM_LIMIT:-0}
    # A volume without a name, so that each replica gets its own data directory.
    volumes: ["/var/lib/vulcan", "keys:/etc/vulcan:ro"]
    # No capability and no root. Docker's default filters forbid making user namespaces and mounting in
    # them, and its covered /proc keeps a machine from having its own.
    security_opt:
      - no-new-privileges:true
      - seccomp=unconfined
      - systempaths=unconfined
      # Ubuntu denies user namespaces to what is unconfined, so there this must name a profile that allows them.
      - apparmor=${EXECUTOR_APPARMOR_PROFILE:-unconfined}

configs:
  nats:
    content: |
      listen: 0.0.0.0:4222
      http: 127.0.0.1:8222
      authorization { user: vulcan, password: $$QUOTED_PASSWORD }
      jetstream { store_dir: /data, sync_interval: always, max_file: 1000TB }

volumes:
  keys:
  log:
  views:
