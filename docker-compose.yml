# A playground: PostgreSQL with a table of phone numbers, two memcacheds and the daemon.
name: mcdbridge

x-memcached: &memcached
  image: memcached:1.6
  healthcheck:
    test:
      [
        CMD,
        bash,
        -c,
        "exec 3<>/dev/tcp/127.0.0.1/11211 && printf 'version\\r\\n' >&3 && head -c 7 <&3 | grep -q VERSION",
      ]
    interval: 2s
    retries: 15

x-mcdbridge: &mcdbridge
  build: .
  environment:
    DATABASE_URL: postgres://pbx:${POSTGRES_PASSWORD:-playground}@postgres/pbx
    MEMCACHED_SERVERS: memcached-1,memcached-2
  volumes:
    - ./deploy/compose/mcdbridge.yaml:/etc/mcdbridge/mcdbridge.yaml:ro

services:
  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: pbx
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-playground}
    volumes:
      - ./deploy/compose/schema.sql:/docker-entrypoint-initdb.d/schema.sql:ro
    ports: ["127.0.0.1:15432:5432"]
    healthcheck:
      # Over TCP, which the image's temporary server for the schema does not offer.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, pbx]
      interval: 2s
      retries: 30

  memcached-1: *memcached
  memcached-2: *memcached

  install:
    <<: *mcdbridge
    command: [install]
    depends_on:
      postgres: { condition: service_healthy }

  mcdbridge:
    <<: *mcdbridge
    restart: unless-stopped
    depends_on:
      install: { condition: service_completed_successfully }
      memcached-1: { condition: service_healthy }
      memcached-2: { condition: service_healthy }
    ports:
      - 127.0.0.1:4573:4573
      - 127.0.0.1:8084:8084
      - 127.0.0.1:11212:11212
      - 127.0.0.1:9464:9464
    healthcheck:
      test:
        [
          CMD,
          node,
          -e,
          "fetch('http://127.0.0.1:9464/readyz').then((reply) => process.exit(reply.ok ? 0 : 1))",
        ]
      interval: 5s
      retries: 6
