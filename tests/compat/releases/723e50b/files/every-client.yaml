# Each setting of a client, at a value other than its default.
version: 1
log: {level: debug, format: json}
listen: 127.0.0.1:8119
certs_folder: local-certs
reach:
  - site: victim.test:8443
    connect_to: 198.18.1.1:443
    ca_file: certs/ca.crt
    credential_file: credential
  - {site: shop.test, pseudonym_file: pseudonym.txt}
