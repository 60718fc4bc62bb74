# The victim's side of passthrough.yaml: a CHM that runs the gate, behind filter.yaml's router.
key_file: site.key
mboxes: [198.18.1.1]
protect: [tcp/443, udp/27015]
gate:
  tls:
    listen: ["0.0.0.0:443"]
    certificates:  # From `mpproxy certs victim.localhost`.
      - {cert_file: certs/victim.localhost.crt, key_file: certs/victim.localhost.key}
  sites:
    - host: victim.localhost
      origin: http://127.0.0.1:9000
filter:
  points: [198.18.2.254]
