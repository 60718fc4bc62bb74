# Each optional section with no more than it needs, so that its defaults take effect.
key_file: site.key
mboxes: 198.18.1.1
protect: tcp/8443
admin: {listen: "127.0.0.1:9090"}
filter: {points: 198.18.2.254}
gate:
  tls:
    listen: 127.0.0.1:8443
    certificates: {cert_file: certs/victim.test.crt, key_file: certs/victim.test.key}
  sites:
    - {host: victim.test, origin: "http://127.0.0.1:9000", contexts: {policy_files: policy.json}}
