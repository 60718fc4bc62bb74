# An mbox with no TLS key. HTTPS and a game's UDP pass through to gate.yaml's CHM, unread.
listen: ["0.0.0.0:8080"]  # Optional. A client that follows the redirect here is proved too.
secret_file: mbox.key
sites:
  - host: victim.localhost
    tunnel: {key_file: site.key, chm: 198.18.2.1}
    passthrough:
      ports: [tcp/443, udp/27015]
      addresses: [198.18.0.254]
      networks: [192.0.2.0/24]  # The office needs no proof.
