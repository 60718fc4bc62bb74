# An mbox (middlebox) with no TLS key. It forwards HTTPS and a game's UDP unread, packet by packet,
# to the machine that runs gate.yaml.
listen: ["0.0.0.0:8080"]  # Optional. A client can also prove its address by the redirect here.
secret_file: mbox.key
sites:
  - host: victim.localhost
    tunnel: {key_file: site.key, chm: 198.18.2.1}
    passthrough:
      ports: [tcp/443, udp/27015]
      addresses: [198.18.0.254]  # The mbox's own address, which clients send to.
      networks: [192.0.2.0/24]  # This network gets a share without proving its addresses.
