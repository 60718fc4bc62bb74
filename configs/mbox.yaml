# An mbox (middlebox) for two sites on one machine, which runs chm.yaml. The mbox tunnels their
# packets, and divides that machine's inbound link among the senders of both sites.
listen: ["0.0.0.0:8080", "[::]:8080"]
secret_file: mbox.key
sites:
  - host: shop.example
    origin: http://198.18.2.1:80
    tunnel: &victim
      key_file: site.key
  - host: files.example
    origin: http://198.18.2.1:8000
    policy: natural
    tunnel: *victim
