# adaptived and Redis. After `make image`:
#   ADAPTIVED_API_TOKEN=… docker compose -f deploy/compose.yaml up
name: adaptived

services:
  adaptived: # the image defines the health check
    image: ${IMAGE:-adaptived:dev}
    pull_policy: never
    ports:
      - "127.0.0.1:8080:8080"
    environment:
      ADAPTIVED_CONFIG: /etc/adaptived/container.toml
      ADAPTIVED_REDIS_URL: redis://redis:6379/0
      ADAPTIVED_API_TOKEN: ${ADAPTIVED_API_TOKEN:?set it to a secret of your own}
      ADAPTIVED_ADMIN_TOKEN: ${ADAPTIVED_ADMIN_TOKEN:-}
    volumes:
      # Mount the folder, because a mounted file is not updated when an editor saves by renaming.
      - .:/etc/adaptived:ro
    depends_on:
      redis:
        condition: service_healthy
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 15s # more than server.drain plus the 11 s that stopping may take
    restart: unless-stopped

  redis: # it has no password, so its port is not published
    image: redis:7
    # Evicting a key would silently reset its limit. The append-only file keeps the counts through a restart.
    command: [redis-server, --maxmemory, 256mb, --maxmemory-policy, noeviction, --appendonly, "yes"]
    user: redis
    volumes:
      - counts:/data
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 2s
      retries: 15
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

volumes:
  counts:
