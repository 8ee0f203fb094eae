# Six nodes, a dealer and an S3 gateway. Start it with deploy/up, which makes the image, the
# credentials and the blank nodes; after that, Compose's own commands work in this folder.

x-server: &server
  image: ${STAIRCASE_IMAGE:-staircase:local}
  user: ${STAIRCASE_USER:-65532:65532}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment: [RUST_LOG, STAIRCASE_LOG_FORMAT]
  logging: { driver: json-file, options: { max-size: 10m, max-file: "3" } }

x-health: &health { interval: 2s, timeout: 6s, retries: 3, start_period: 5m }

services:
  dealer:
    <<: *server
    command: [dealer, --config, /config/dealer.toml]
    ports: ["${STAIRCASE_BIND:-127.0.0.1}:7400:7400", "${STAIRCASE_MONITOR_BIND:-127.0.0.1}:8400:8400"]
    volumes: ["${STAIRCASE_DIR:-./cluster}/dealer:/config:ro"]
    healthcheck: { <<: *health, test: [CMD, /staircase, health, "127.0.0.1:8400"] }

  gateway:
    <<: *server
    command: [gateway, --config, /config/gateway.toml]
    ports: ["${STAIRCASE_S3_BIND:-127.0.0.1}:7407:7407", "${STAIRCASE_MONITOR_BIND:-127.0.0.1}:8407:8407"]
    volumes: ["${STAIRCASE_DIR:-./cluster}/gateway:/config:ro"]
    healthcheck: { <<: *health, test: [CMD, /staircase, health, "127.0.0.1:8407"] }

  node-1:
    <<: *server
    command: [node, --config, /config/node.toml]
    ports: ["${STAIRCASE_BIND:-127.0.0.1}:7401:7401", "${STAIRCASE_MONITOR_BIND:-127.0.0.1}:8401:8401"]
    volumes: ["${STAIRCASE_DIR:-./cluster}/node-1:/config:ro", "node-1:/data"]
    healthcheck: { <<: *health, test: [CMD, /staircase, health, "127.0.0.1:8401"] }

  node-2:
    <<: *server
    command: [node, --config, /config/node.toml]
    ports: ["${STAIRCASE_BIND:-127.0.0.1}:7402:7402", "${STAIRCASE_MONITOR_BIND:-127.0.0.1}:8402:8402"]
    volumes: ["${STAIRCASE_DIR:-./cluster}/node-2:/config:ro", "node-2:/data"]
    healthcheck: { <<: *health, test: [CMD, /staircase, health, "127.0.0.1:8402"] }

  node-3:
    <<: *server
    command: [node, --config, /config/node.toml]
    ports: ["${STAIRCASE_BIND:-127.0.0.1}:7403:7403", "${STAIRCASE_MONITOR_BIND:-127.0.0.1}:8403:8403"]
    volumes: ["${STAIRCASE_DIR:-./cluster}/node-3:/config:ro", "node-3:/data"]
    healthcheck: { <<: *health, test: [CMD, /staircase, health, "127.0.0.1:8403"] }

  node-4:
    <<: *server
    command: [node, --config, /config/node.toml]
    ports: ["${STAIRCASE_BIND:-127.0.0.1}:7404:7404", "${STAIRCASE_MONITOR_BIND:-127.0.0.1}:8404:8404"]
    volumes: ["${STAIRCASE_DIR:-./cluster}/node-4:/config:ro", "node-4:/data"]
    healthcheck: { <<: *health, test: [CMD, /staircase, health, "127.0.0.1:8404"] }

  node-5:
    <<: *server
    command: [node, --config, /config/node.toml]
    ports: ["${STAIRCASE_BIND:-127.0.0.1}:7405:7405", "${STAIRCASE_MONITOR_BIND:-127.0.0.1}:8405:8405"]
    volumes: ["${STAIRCASE_DIR:-./cluster}/node-5:/config:ro", "node-5:/data"]
    healthcheck: { <<: *health, test: [CMD, /staircase, health, "127.0.0.1:8405"] }

  node-6:
    <<: *server
    command: [node, --config, /config/node.toml]
    ports: ["${STAIRCASE_BIND:-127.0.0.1}:7406:7406", "${STAIRCASE_MONITOR_BIND:-127.0.0.1}:8406:8406"]
    volumes: ["${STAIRCASE_DIR:-./cluster}/node-6:/config:ro", "node-6:/data"]
    healthcheck: { <<: *health, test: [CMD, /staircase, health, "127.0.0.1:8406"] }

volumes:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  node-6:
