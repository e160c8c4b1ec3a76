metrics-listen: 0.0.0.0:8080
egress-token-file: /secrets/egress-token
