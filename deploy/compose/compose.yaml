# Set the three secrets below, in the environment or in a .env beside this file, then: docker compose up --build
name: pathwarden

services:
  pathwarden:
    image: pathwarden:0.1.0
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    environment:
      PATHWARDEN_PACKS: starter
      # For your own, put them in ./pathwarden/policies and set PATHWARDEN_POLICIES: /etc/pathwarden/policies
      PATHWARDEN_AUTH: /etc/pathwarden/auth.yaml
      PATHWARDEN_STORE: redis://:${REDIS_PASSWORD:?use openssl rand -hex 32}@redis:6379
      PATHWARDEN_LOG_FORMAT: json
      KV_POLICY_FAIL_MODE: closed
      KV_LOG_PAYLOADS: metadata_only
      OTEL_EXPORTER_OTLP_ENDPOINT: http://collector:4317
      OTEL_EXPORTER_OTLP_PROTOCOL: grpc
      AGENT_TOKEN: ${AGENT_TOKEN:?use openssl rand -hex 32}
      ADMIN_TOKEN: ${ADMIN_TOKEN:?use openssl rand -hex 32}
    volumes:
      - ./pathwarden:/etc/pathwarden:ro
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:50051:50051
    depends_on:
      redis:
        condition: service_healthy
      collector:
        condition: service_started
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 45s
    restart: unless-stopped

  redis:
    image: redis:7.4-alpine
    # A key that is evicted or lost is a taint that is forgotten.
    command: [redis-server, --appendonly, "yes", --maxmemory, 512mb, --maxmemory-policy, noeviction,
              --requirepass, "${REDIS_PASSWORD}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD}
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
    restart: unless-stopped

  collector:
    image: otel/opentelemetry-collector:0.120.0
    volumes:
      - ./collector.yaml:/etc/otelcol/config.yaml:ro
    restart: unless-stopped

volumes:
  redis:
