# EPIPOOL_OPERATOR_SECRET=... docker compose up --build
# For a private pool, also set EPIPOOL_AGGREGATOR_SECRET and COMPOSE_PROFILES=private.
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
  EPIPOOL_PRIVATE: ${EPIPOOL_AGGREGATOR_SECRET:+yes}
  EPIPOOL_HELPER_URL: ${EPIPOOL_AGGREGATOR_SECRET:+http://helper:8000}
  EPIPOOL_AGGREGATOR_SECRET: ${EPIPOOL_AGGREGATOR_SECRET:-}
  EPIPOOL_MIN_BATCH: ${EPIPOOL_MIN_BATCH:-}
  EPIPOOL_EPSILON: ${EPIPOOL_EPSILON:-}
  EPIPOOL_DELTA: ${EPIPOOL_DELTA:-}
  EPIPOOL_RELEASES: ${EPIPOOL_RELEASES:-}
  EPIPOOL_RELEASE_GROWTH: ${EPIPOOL_RELEASE_GROWTH:-}
  EPIPOOL_RELEASE_DAYS: ${EPIPOOL_RELEASE_DAYS:-}

services:
  web:
    <<: *epipool
    command: [serve, --role, web]
    environment:
      <<: *settings
      EPIPOOL_OPERATOR_SECRET: ${EPIPOOL_OPERATOR_SECRET:?set it to 16 or more random characters}
    # Plain HTTP, for a TLS proxy on the same machine.
    ports: ["127.0.0.1:8000:8000"]
    networks: [default, store, aggregators]

  worker:
    <<: *epipool
    command: [serve, --role, worker]
    environment: *settings
    healthcheck:
      disable: true
    networks: [store, aggregators]

  redis: &redis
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

  # In earnest, another organisation runs these two.
  helper:
    <<: *epipool
    profiles: [private]
    command: [serve, --role, helper]
    depends_on:
      helper-redis:
        condition: service_healthy
    environment:
      EPIPOOL_REDIS: redis://helper-redis:6379
      EPIPOOL_AGGREGATOR_SECRET: ${EPIPOOL_AGGREGATOR_SECRET:-}
      EPIPOOL_MIN_BATCH: ${EPIPOOL_MIN_BATCH:-}
    networks: [aggregators, helper-store]

  helper-redis:
    <<: *redis
    profiles: [private]
    volumes: ["helper:/data"]
    networks: [helper-store]

networks:
  store:
    internal: true
  aggregators:
    internal: true
  helper-store:
    internal: true

volumes:
  pool:
  helper:
