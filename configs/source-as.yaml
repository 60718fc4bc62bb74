# An mbox (middlebox) at which an AS (autonomous system) may register a proxy, such as
# as-proxy.yaml, to vouch for its customers' addresses.
listen: ["0.0.0.0:8080"]
secret_file: mbox.key
source_as:
  key_file: deployment.key
  tals: [certs/rpki/development.tal]  # `mpproxy rpki init` writes this trust anchor locator.
  cache: certs/rpki/cache
sites:
  - host: shop.example
    origin: http://198.18.2.1:80
    source_as: {when_down: weaker}
