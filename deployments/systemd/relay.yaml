nats-url: tls://nats-1:4222,tls://nats-2:4222,tls://nats-3:4222
nats-ca: /run/credentials/outrider@relay.service/secrets_ca.crt
nats-user: relay
nats-password-file: /run/credentials/outrider@relay.service/secrets_nats-password
outbox-file: /run/credentials/outrider@relay.service/secrets_outbox
