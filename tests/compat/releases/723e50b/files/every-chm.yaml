# Each setting of a CHM, at a value other than its default. The gate has an mbox's settings.
version: 1
log: {level: debug, format: text}
key_file: site.key
mboxes: [198.18.1.1, "2001:2::1"]
protect: [tcp/8080, udp/53]
origins: [198.18.2.2]
max_age: 30s
engine: ebpf
xdp: false
gate:
  listen: 127.0.0.1:8080
  secret_file: other.key
  sites: [{host: victim.test, origin: "http://127.0.0.1:9000"}]
filter:
  points: [198.18.2.254, "[2001:2::fe]:7911"]
  rotate: 10m
  overlap: 3s
  state_file: state/ports.json
admin:
  listen: 127.0.0.1:9090
  token_file: admin-token
  certificate: {cert_file: certs/victim.test.crt, key_file: certs/victim.test.key}
blocks_file: state/blocks.json
