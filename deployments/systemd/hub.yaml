nats-url: tls://nats-1:4222,tls://nats-2:4222,tls://nats-3:4222
nats-ca: /run/credentials/outrider@hub.service/secrets_ca.crt
nats-user: hub
nats-password-file: /run/credentials/outrider@hub.service/secrets_nats-password
replicas: 3
admin-token-file: /run/credentials/outrider@hub.service/secrets_admin-token
master-key-file: /run/credentials/outrider@hub.service/secrets_master-key
listen: 127.0.0.1:8080
