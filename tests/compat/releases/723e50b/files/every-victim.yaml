# The victim's end of multi-context TLS.
secret_file: mbox.key
proxy_protocol: [198.18.1.1]
tls:
  listen: 127.0.0.1:8443
  certificates: [{cert_file: certs/victim.test.crt, key_file: certs/victim.test.key}]
sites:
  - host: victim.test
    origin: http://127.0.0.1:9000
    premium: {gold: {weight: 2}}
    contexts: {policy_files: policy.json}
