nats-url: tls://nats-0.nats:4222,tls://nats-1.nats:4222,tls://nats-2.nats:4222
nats-ca: /secrets/ca.crt
nats-user: hub
nats-password-file: /secrets/nats-password
replicas: 3
admin-token-file: /secrets/admin-token
master-key-file: /secrets/master-key
