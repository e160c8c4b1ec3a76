# A hub on a three-node cluster, and two edges: eu behind a leaf node, us connected directly.
# docs/cluster.md says how to start it.
#
#   front ─ hub ─ core ─ nats ─ uplink ─ leaf-eu ─ edge-eu ─ dispatcher-eu ─ proxy-eu ─ egress-eu ─ outside
#          relay ──┘               └──────────────────────── dispatcher-us ─ proxy-us ─ egress-us ────┘
#
# Only front and outside lead anywhere. So a dispatcher reaches subscribers through its proxy or
# not at all, and a proxy has no route to NATS.
version: "2.4"

x-locked-down: &locked-down
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 40s

x-outrider: &outrider
  <<: *locked-down
  image: outrider:${OUTRIDER_TAG:-local}

x-nats: &nats
  <<: *locked-down
  image: outrider-nats:${OUTRIDER_TAG:-local}
  command: [--config, /etc/nats/nats.conf]
  networks: [core, uplink]

x-nats-settings: &nats-settings
  NATS_STORE: /data
  NATS_MONITOR: '"127.0.0.1:8222"'
  NATS_ROUTES: '["nats://nats-1:6222", "nats://nats-2:6222", "nats://nats-3:6222"]'

x-to-cluster: &to-cluster
  OUTRIDER_NATS_URL: tls://nats-1:4222,tls://nats-2:4222,tls://nats-3:4222
  OUTRIDER_NATS_CA: /secrets/ca.crt
  OUTRIDER_NATS_PASSWORD_FILE: /secrets/nats-password

# Every part that judges an address needs the same policy.
x-policy: &policy
  OUTRIDER_ALLOW_CIDR: ${OUTRIDER_ALLOW_CIDR:-}
  OUTRIDER_ALLOW_HTTP: ${OUTRIDER_ALLOW_HTTP:-}

x-hub: &hub
  <<: *outrider
  command: [hub, --replicas=3, --nats-user=hub, --admin-token-file=/secrets/admin-token, --master-key-file=/secrets/master-key]
  environment:
    <<: [*to-cluster, *policy]
  networks: [front, core]

x-dispatcher-keys: &dispatcher-keys
  OUTRIDER_REGION_KEY_FILE: /secrets/region-key
  OUTRIDER_EGRESS_TOKEN_FILE: /secrets/egress-token

x-dispatcher-eu: &dispatcher-eu
  <<: *outrider
  command: [dispatcher, --region=eu, "--egress-url=http://egress-eu:4750",
    "--nats-url=nats://leaf-eu:4222", --nats-domain=hub, --nats-user=dispatcher, --nats-password-file=/secrets/leaf-password]
  environment:
    <<: [*dispatcher-keys, *policy]
  networks: [edge-eu, proxy-eu]

x-dispatcher-us: &dispatcher-us
  <<: *outrider
  command: [dispatcher, --region=us, "--egress-url=http://egress-us:4750", --nats-user=region-us]
  environment:
    <<: [*to-cluster, *dispatcher-keys, *policy]
  networks: [uplink, proxy-us]

x-egress: &egress
  <<: *outrider
  command: [egress, "--listen=0.0.0.0:4750", "--metrics-listen=0.0.0.0:8080", --egress-token-file=/secrets/egress-token]
  environment: *policy

services:
  nats-1:
    <<: *nats
    environment: {<<: *nats-settings, NATS_NAME: nats-1}
    volumes:
      - nats-1:/data
      - &nats-config ../nats/cluster.conf:/etc/nats/nats.conf:ro
      - &nats-secrets ${OUTRIDER_SECRETS:-./secrets}/nats:/etc/nats/secrets:ro
  nats-2:
    <<: *nats
    environment: {<<: *nats-settings, NATS_NAME: nats-2}
    volumes: ["nats-2:/data", *nats-config, *nats-secrets]
  nats-3:
    <<: *nats
    environment: {<<: *nats-settings, NATS_NAME: nats-3}
    volumes: ["nats-3:/data", *nats-config, *nats-secrets]

  hub-1:
    <<: *hub
    ports: ["127.0.0.1:${OUTRIDER_PORT_1-8080}:8080"]
    volumes: ["hub-1:/data", &hub-secrets "${OUTRIDER_SECRETS:-./secrets}/hub:/secrets:ro"]
  hub-2:
    <<: *hub
    ports: ["127.0.0.1:${OUTRIDER_PORT_2-8090}:8080"]
    volumes: ["hub-2:/data", *hub-secrets]

  # Started by --profile relay. Join it to your database's network in an override file.
  relay:
    <<: *outrider
    profiles: [relay]
    command: [relay, --nats-user=relay]
    environment: {<<: *to-cluster, OUTRIDER_OUTBOX: "${OUTRIDER_OUTBOX:-}"}
    networks: [core]
    volumes: ["${OUTRIDER_SECRETS:-./secrets}/relay:/secrets:ro"]

  leaf-eu:
    <<: *nats
    environment: {NATS_NAME: leaf-eu}
    networks: [uplink, edge-eu]
    volumes: ["../nats/leaf.conf:/etc/nats/nats.conf:ro", "${OUTRIDER_SECRETS:-./secrets}/leaf-eu:/etc/nats/secrets:ro"]
  dispatcher-eu-1:
    <<: *dispatcher-eu
    volumes: ["dispatcher-eu-1:/data", &eu-secrets "${OUTRIDER_SECRETS:-./secrets}/dispatcher-eu:/secrets:ro"]
  dispatcher-eu-2:
    <<: *dispatcher-eu
    volumes: ["dispatcher-eu-2:/data", *eu-secrets]
  egress-eu:
    <<: *egress
    networks: [proxy-eu, outside]
    volumes: ["${OUTRIDER_SECRETS:-./secrets}/egress-eu:/secrets:ro"]

  dispatcher-us-1:
    <<: *dispatcher-us
    volumes: ["dispatcher-us-1:/data", &us-secrets "${OUTRIDER_SECRETS:-./secrets}/dispatcher-us:/secrets:ro"]
  dispatcher-us-2:
    <<: *dispatcher-us
    volumes: ["dispatcher-us-2:/data", *us-secrets]
  egress-us:
    <<: *egress
    networks: [proxy-us, outside]
    volumes: ["${OUTRIDER_SECRETS:-./secrets}/egress-us:/secrets:ro"]

networks:
  front: {}
  core: {internal: true}
  uplink: {internal: true}
  edge-eu: {internal: true}
  proxy-eu: {internal: true}
  proxy-us: {internal: true}
  outside: {}

volumes:
  nats-1: {}
  nats-2: {}
  nats-3: {}
  hub-1: {}
  hub-2: {}
  dispatcher-eu-1: {}
  dispatcher-eu-2: {}
  dispatcher-us-1: {}
  dispatcher-us-2: {}
