# Both ends on one machine:  docker compose up -d
# In the north:              docker compose up -d ground
# At the telescope:          GROUND=tcp://HOST:5556 docker compose up -d pole
# Make the keys first: see docs/operations.md.
name: todpack

x-daemon: &daemon
  build: {context: .., dockerfile: docker/Dockerfile}
  restart: unless-stopped
  stop_grace_period: 2m
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}
  # As in 90-todpack.conf. BBR comes from the host: a container that asks for a congestion control
  # which its host does not allow cannot start.
  sysctls:
    net.ipv4.tcp_wmem: 4096 16384 33554432
    net.ipv4.tcp_rmem: 4096 131072 33554432

services:
  pole:
    <<: *daemon
    command: [uplink, --config, /etc/todpack/uplink.toml]
    environment:
      TODPACK_UPLINK_GROUND: ${GROUND:-tcp://ground:5556}
      TODPACK_UPLINK_METRICS: 0.0.0.0:9101
    ports: ["5555:5555", "127.0.0.1:9101:9101"]
    volumes:
      - spool:/var/lib/todpack
      - ./uplink.toml:/etc/todpack/uplink.toml:ro
      - ./keys/pole:/etc/todpack/keys:ro
    healthcheck:
      test: [CMD, todpack, status, /var/lib/todpack/spool]
      interval: 1m
      start_period: 5m

  ground:
    <<: *daemon
    command: [ground, --config, /etc/todpack/ground.toml]
    environment:
      TODPACK_GROUND_METRICS: 0.0.0.0:9102
    ports: ["5556:5556", "5557:5557", "127.0.0.1:9102:9102"]
    volumes:
      - archive:/var/lib/todpack
      - ./ground.toml:/etc/todpack/ground.toml:ro
      - ./keys/ground:/etc/todpack/keys:ro
    healthcheck:
      test: [CMD, todpack, status, /var/lib/todpack/archive]
      interval: 1m
      start_period: 5m

volumes:
  spool:
  archive:
