name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # .ci/run installs PostgreSQL, MariaDB and PgBouncer where they are missing, and starts its own servers.
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
          cache: npm
      # test:versions takes other versions of the servers from conda-forge.
      - uses: mamba-org/setup-micromamba@v2
      - run: bash .ci/run

  # This job has not been run. MySQL 8 is otherwise covered by test:versions, which starts its own servers.
  mysql:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    env:
      MYSQL_URL: mysql://root@127.0.0.1:3307
      ONLY_DATABASE: ^mysql$
      REQUIRE_ALL_DATABASES: 1
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
          cache: npm
      # Some tests make users for '127.0.0.1'. A container under `services:` would see them come from Docker's
      # bridge and refuse them, so this one shares the host's network.
      # Binary logging is on, under which only --log-bin-trust-function-creators lets those users make triggers.
      - name: Start the MySQL 8 service
        run: >-
          docker run --detach --name mysql --network host --env MYSQL_ALLOW_EMPTY_PASSWORD=yes
          mysql:8.4 --port=3307 --bind-address=127.0.0.1 --mysqlx=OFF
          --character-set-server=utf8mb4 --log-bin-trust-function-creators
      - run: npm ci
      # Over TCP, since the server that first sets up the data folder listens only on a socket.
      - name: Wait for MySQL
        run: timeout 120 bash -c 'until docker exec mysql mysqladmin ping --host=127.0.0.1 --port=3307; do sleep 2; done'
      - run: npm test
      - run: npm run test:matrix
      - run: npm run test:workers
