# Each optional section with no more than it needs, so that its defaults take effect.
secret_file: mbox.key
tls: {listen: "127.0.0.1:8443"}
admin: {listen: "127.0.0.1:9090"}
fleet: {redis: "redis://198.51.100.9"}
source_as: {key_file: deployment.key, pinned: registration.json}
multipath:
  name: east
  listen: 127.0.0.1:7900
  mboxes:
    east: {url: "https://east.victim.test", health: "203.0.113.5:7900"}
    west: {url: "https://west.victim.test", health: "203.0.113.6:7900"}
sites:
  - host: victim.test
    tunnel: {key_file: site.key}
    passthrough: {ports: udp/53, addresses: 198.18.0.254}
    contexts: {policy_files: policy.json, victim: "198.18.2.1:443"}
    redirect: {exempt: [{path: /api/}, {method: PUT}]}
    premium: {gold: {weight: 2}, silver: {reserve: 0.1}}
