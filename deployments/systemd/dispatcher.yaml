region: eu
region-key-file: /run/credentials/outrider@dispatcher.service/secrets_region-key
nats-url: tls://nats-1:4222,tls://nats-2:4222,tls://nats-3:4222
nats-ca: /run/credentials/outrider@dispatcher.service/secrets_ca.crt
nats-user: region-eu
nats-password-file: /run/credentials/outrider@dispatcher.service/secrets_nats-password
egress-url: http://egress:4750
egress-token-file: /run/credentials/outrider@dispatcher.service/secrets_egress-token
