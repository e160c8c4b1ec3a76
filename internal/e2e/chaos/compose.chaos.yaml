# What the chaos test adds to deployments/compose/compose.yaml: a subscriber, an outbox, and disks
# small enough to fill. Nothing can leave these networks, not even the query for a dead peer's name.
version: "2.4"

x-sealed: &sealed
  dns: 127.0.0.1
  restart: "no"

x-nats: &nats
  <<: *sealed
  environment: {NATS_MONITOR: '"0.0.0.0:8222"'}

x-disk: &disk
  driver_opts: {type: tmpfs, device: tmpfs, o: "size=256m,uid=65532,gid=65532"}

services:
  nats-1: *nats
  nats-2: *nats
  nats-3: *nats
  hub-1: *sealed
  hub-2: *sealed
  relay:
    <<: *sealed
    user: ${CHAOS_USER}
    volumes: ["${CHAOS_OUTBOX}:/outbox"]
  leaf-eu: *sealed
  dispatcher-eu-1: *sealed
  dispatcher-eu-2: *sealed
  dispatcher-us-1: *sealed
  dispatcher-us-2: *sealed
  egress-eu: *sealed
  egress-us: *sealed
  # It also keeps the disks mounted while their servers are down.
  subscriber:
    <<: *sealed
    image: outrider-guest:${OUTRIDER_TAG}
    command: [subscriber]
    stop_grace_period: 0s
    networks: [outside]
    volumes: ["nats-1:/disks/nats-1", "nats-2:/disks/nats-2", "nats-3:/disks/nats-3"]

networks:
  front: {internal: true}
  outside: {internal: true}

volumes:
  nats-1: *disk
  nats-2: *disk
  nats-3: *disk
