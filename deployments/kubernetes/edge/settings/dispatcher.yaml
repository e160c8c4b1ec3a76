region: eu
region-key-file: /secrets/region-key
nats-url: tls://nats-0.nats:4222,tls://nats-1.nats:4222,tls://nats-2.nats:4222
nats-ca: /secrets/ca.crt
nats-user: region-eu
nats-password-file: /secrets/nats-password
egress-url: http://outrider-egress:4750
egress-token-file: /secrets/egress-token
