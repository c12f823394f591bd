# A lab's server on one machine. See docs/docker.md.
name: neurojoint

x-neurojoint: &neurojoint
  image: neurojoint:local
  pull_policy: never
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  group_add: ["${NEUROJOINT_GROUP:-10001}"]

x-service: &service
  <<: *neurojoint
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    setup:
      condition: service_completed_successfully
  volumes:
    - ${NEUROJOINT_STORE_FOLDER:-store}:/store
    - ${NEUROJOINT_DATA:?Set it to the folder of the recordings}:/data:ro

x-member: &member
  NEUROJOINT_URL: mysql://worker@db:3306
  NEUROJOINT_PASSWORD: ${NEUROJOINT_WORKER_PASSWORD:?Choose a password}

services:
  db:
    image: mariadb:10.11
    restart: unless-stopped
    # The probes free the jobs of a machine that has lost power within two minutes.
    command:
      - --tcp-keepalive-time=60
      - --tcp-keepalive-interval=10
      - --tcp-keepalive-probes=6
      - --max-connections=500
    environment:
      MARIADB_ROOT_PASSWORD: ${NEUROJOINT_ROOT_PASSWORD:?Choose a password}
    ports:
      - 127.0.0.1:${NEUROJOINT_DB_PORT:-3306}:3306
    volumes:
      - database:/var/lib/mysql
    stop_grace_period: 2m
    healthcheck:
      test: [CMD, healthcheck.sh, --connect, --innodb_initialized]
      start_period: 1m
      interval: 5s

  # Creates the tables and two accounts, then ends. Running it again is safe.
  setup:
    <<: *neurojoint
    pull_policy: build
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command:
      - sh
      - -ec
      - |
        NEUROJOINT_NEW_PASSWORD="$$WORKER_PASSWORD" neurojoint user add worker --role member
        NEUROJOINT_NEW_PASSWORD="$$WEB_PASSWORD" neurojoint user add web --role reader
    environment:
      NEUROJOINT_URL: mysql://root@db:3306
      NEUROJOINT_PASSWORD: ${NEUROJOINT_ROOT_PASSWORD:?Choose a password}
      NEUROJOINT_STORE: /store
      WORKER_PASSWORD: ${NEUROJOINT_WORKER_PASSWORD:?Choose a password}
      WEB_PASSWORD: ${NEUROJOINT_WEB_PASSWORD:?Choose a password}
    depends_on:
      db:
        condition: service_healthy
    volumes:
      - ${NEUROJOINT_STORE_FOLDER:-store}:/store

  ingest:
    <<: *service
    command: [neurojoint, ingest, /data, --watch, "--settle=${NEUROJOINT_SETTLE:-60}"]
    environment: *member
    healthcheck:
      test: [CMD, neurojoint, query, Subject, --limit=1]
      interval: 1m

  worker:
    <<: *service
    command: [neurojoint, populate, --watch]
    environment:
      <<: *member
      NEUROJOINT_THREADS: ${NEUROJOINT_THREADS:-2}
    healthcheck:
      # Healthy while the database lists a live worker in this container.
      test: [CMD-SHELL, 'neurojoint status | grep -F "@$$(uname -n) pid"']
      start_period: 1m
      interval: 1m

  web:
    <<: *service
    command: [neurojoint, serve, --host, 0.0.0.0, --port, "8000"]
    environment:
      NEUROJOINT_URL: mysql://web@db:3306
      NEUROJOINT_PASSWORD: ${NEUROJOINT_WEB_PASSWORD:?Choose a password}
    ports:
      - 127.0.0.1:${NEUROJOINT_WEB_PORT:-8000}:8000
    volumes:
      - ${NEUROJOINT_STORE_FOLDER:-store}:/store:ro
      - ${NEUROJOINT_DATA:?Set it to the folder of the recordings}:/data:ro
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8000/health", timeout=10)
      start_period: 1m
      interval: 30s

volumes:
  database:
  store:
