# The CHM (capability handling module) for passthrough.yaml. The mbox has no TLS key, so `gate`
# terminates HTTPS and redirects visitors here, on the protected machine.
key_file: site.key
mboxes: [198.18.1.1]
protect: [tcp/443, udp/27015]
gate:
  tls:
    listen: ["0.0.0.0:443"]
    certificates:  # `mpproxy certs victim.localhost` writes these files.
      - {cert_file: certs/victim.localhost.crt, key_file: certs/victim.localhost.key}
  sites:
    - host: victim.localhost
      origin: http://127.0.0.1:9000
filter:
  points: [198.18.2.254]  # The router that runs filter.yaml.
