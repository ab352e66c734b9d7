# EPIPOOL_OPERATOR_SECRET=... docker compose up --build
name: epipool

x-epipool: &epipool
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  cap_drop: [ALL]
  depends_on:
    redis:
      condition: service_healthy

# The worker states these in each publication and the web server enforces them.
x-settings: &settings
  EPIPOOL_REDIS: redis://redis:6379
  EPIPOOL_TOKENS: "yes"

services:
  web:
    <<: *epipool
    command: [serve, --role, web]
    environment:
      <<: *settings
      EPIPOOL_OPERATOR_SECRET: ${EPIPOOL_OPERATOR_SECRET:?set it to 16 or more random characters}
    # Plain HTTP, for a TLS proxy on the same machine.
    ports: ["127.0.0.1:8000:8000"]
    networks: [default, store]

  worker:
    <<: *epipool
    command: [serve, --role, worker]
    environment: *settings
    healthcheck:
      disable: true
    networks: [store]

  redis:
    image: valkey/valkey:9
    restart: unless-stopped
    command: >-
      valkey-server --appendonly yes --appendfsync always --maxmemory-policy noeviction
      --slowlog-log-slower-than -1
    healthcheck:
      test: [CMD-SHELL, valkey-cli ping | grep -q PONG]
      interval: 2s
      start_period: 10m
    volumes: ["pool:/data"]
    networks: [store]

networks:
  store:
    internal: true

volumes:
  pool:
