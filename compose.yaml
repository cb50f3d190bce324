# One of each role, on NATS and Postgres. Only the API is published, and only on loopback.
name: vulcan

x-environment: &environment
  VULCAN_NATS_URL: nats://vulcan:${NATS_PASSWORD:-vulcan}@nats:4222
  # A container is reached by its own address. Roles other than the API serve only their probes there.
  VULCAN_LISTEN_ADDR: 0.0.0.0:8080
  # Until the first `docker compose exec api vulcan keys create`.
  VULCAN_ALLOW_ANONYMOUS: "true"
  VULCAN_SECRET_KEYS_FILE: /etc/vulcan/secrets

x-role: &role
  build: .
  image: vulcan-engine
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
  environment:
    <<: *environment
    VULCAN_DATABASE_URL: postgresql://vulcan:${POSTGRES_PASSWORD:-vulcan}@postgres:5432/vulcan
  depends_on:
    nats: {condition: service_healthy}
    postgres: {condition: service_healthy}

services:
  nats:
    image: nats:2.12-alpine
    restart: unless-stopped
    command: [nats-server, --config, /etc/nats/vulcan.conf]
    configs:
      - {source: nats, target: /etc/nats/vulcan.conf}
    volumes: ["log:/data"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
      interval: 5s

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

  api:
    <<: *role-with-views
    command: [serve, --role, api]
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
    # A volume without a name, so that each replica gets its own data directory.
    volumes: ["/var/lib/vulcan", "keys:/etc/vulcan:ro"]
    # No capability and no root. Docker's default filters forbid making user namespaces and mounting in
    # them, and its covered /proc keeps a machine from having its own.
    security_opt: ["no-new-privileges:true", "seccomp=unconfined", "apparmor=unconfined", "systempaths=unconfined"]

configs:
  nats:
    content: |
      listen: 0.0.0.0:4222
      http: 127.0.0.1:8222
      authorization { user: vulcan, password: "${NATS_PASSWORD:-vulcan}" }
      jetstream { store_dir: /data, sync_interval: always, max_file: 1000TB }

volumes:
  keys:
  log:
  views:
