listen: 127.0.0.1:8080
admin-token-file: /run/credentials/outrider@serve.service/secrets_admin-token
master-key-file: /run/credentials/outrider@serve.service/secrets_master-key
