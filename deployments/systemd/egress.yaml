listen: 0.0.0.0:4750
egress-token-file: /run/credentials/outrider@egress.service/secrets_egress-token
metrics-listen: 127.0.0.1:4751
