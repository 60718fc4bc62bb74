# A local proxy for sites that use multi-context TLS. Run it with `mpproxy client -c client.yaml`,
# and try it with `curl -x 127.0.0.1:8080 http://victim.localhost/`.
listen: 127.0.0.1:8080
reach:
  - site: victim.localhost
    connect_to: 127.0.0.1:8443  # The mbox's address, needed only if DNS does not lead there.
    ca_file: certs/ca.crt
