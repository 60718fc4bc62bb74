# The local end of multi-context TLS: `curl -x 127.0.0.1:8080 http://victim.localhost/`.
listen: 127.0.0.1:8080
reach:
  - site: victim.localhost
    connect_to: 127.0.0.1:8443
    ca_file: certs/ca.crt
