# With every-victim.yaml, each setting of an mbox, at a value other than its default.
version: 1
log: {level: warning, format: json, access_per_second: 7}
listen: ["127.0.0.1:8080", "[::1]:8080"]
tls:
  listen: 127.0.0.1:8443
  certificates:
    - {cert_file: certs/victim.test.crt, key_file: certs/victim.test.key}
secret_file: mbox.key
other_secret_files: [other.key]
trusted_proxies: [10.1.0.0/16]
proxy_protocol: ["2001:db8:1::/48", 10.2.0.1]
asn_file: ases.txt
block: [192.0.2.1, 192.0.2.128/25, AS64511]
multipath:
  name: east
  listen: 127.0.0.1:7900
  mboxes:
    east:
      url: [http://east.shop.test, https://east.shop.test]
      ipv6_url: https://east6.shop.test:8443
      health: 203.0.113.5:7900
      paths_file: paths.txt
    west: {url: "https://west.shop.test", health: "[2001:db8::5]:7900"}
    north: {url: "https://north.shop.test", health: "203.0.113.7:7900"}
source_as:
  key_file: deployment.key
  tals: [certs/rpki/development.tal]
  cache: certs/rpki/cache
  folder: accepted
  pinned: [registration.json]
  allow_control: [203.0.113.0/24]
  revalidate: 5m
  rekey: 2h
limits:
  header_size: 1MB
  header_timeout: 1500ms
  body_timeout: 2m
  idle_timeout: 45s
  connections_per_sender: 11
  connections: 1200
  streams_per_sender: 13
  shun_after: 0
  shun_time: 1m
  drain_timeout: 5s
workers: 2
senders:
  max: 5000
  ipv4_prefix: 24
  ipv6_prefix: 56
  ipv6_estate_prefix: 40
  ipv6_estate_shares: 4
dry_run: true
admin:
  listen: 127.0.0.1:9090
  token_file: admin-token
  certificate: {cert_file: certs/victim.test.crt, key_file: certs/victim.test.key}
fleet:
  redis: rediss://198.51.100.9:6380/2
  password_file: redis-password
  ca_file: certs/ca.crt
  name: east
  prefix: shops
  coordinate: false
blocks_file: state/blocks.json
sites:
  - host: Shop.Test.
    aliases: [www.shop.test]
    origin: [https://198.18.2.1:8443, http://198.18.2.2]
    origin_tls: {ca_file: certs/ca.crt, name: inner.shop.test}
    timeouts: {connect: 2s, response: 0.5m, stream: 1d}
    redirect:
      carrier: cookie
      when: pressure
      lifetime: 2h
      exempt:
        - {path: [/api/, /ping], method: post, network: 203.0.113.0/24}
      usual_exemptions: false
      share_cookies: false
    https_only: true
    multipath: {enabled: true, count: 2, minimum: 1, fallback: redirect}
    source_as: {enabled: true, when_down: weaker, bodies: refuse}
    tunnel:
      key_file: site.key
      chm: 198.18.2.3
      mtu: 1400
      return: tunnel
      engine: nfqueue
      xdp: false
    passthrough:
      ports: [tcp/993, UDP/53]
      addresses: [198.18.0.254, "2001:2::fe"]
      origins: [198.18.2.4, "2001:2::4"]
      networks: [203.0.113.0/25]
      floor: 10%
    police: [packets]
    policy: per_as_per_sender
    premium:
      partners: {reserve: 25%, networks: [203.0.113.128/25], asns: [AS64501, 64502]}
      gold: {weight: 2.5, credentials_file: credential}
    pseudonyms: {lifetime: 7d, revoked_file: revoked.txt}
    block: ["2001:db8:bad::/48"]
    profile: paper
    parameters:
      period: 2s
      max_samples: 64
      feedback_wait: 500ms
      loss_threshold: 3%
      history_weight: 0.5
      min_packets: 9
      slr_batch: 50
  - host: victim.test
    policy: per_as
    multipath: {enabled: false}
    source_as: {enabled: false}
    pseudonyms: {public_key_files: [pseudonyms.pub]}
    contexts: {policy_files: [policy.json], victim: ["198.18.3.1:443"], pass_https: false}
