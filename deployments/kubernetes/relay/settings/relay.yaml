nats-url: tls://nats-0.nats:4222,tls://nats-1.nats:4222,tls://nats-2.nats:4222
nats-ca: /secrets/ca.crt
nats-user: relay
nats-password-file: /secrets/nats-password
outbox-file: /secrets/outbox
