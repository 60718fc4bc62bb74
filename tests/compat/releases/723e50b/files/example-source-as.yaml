# ASes may register a proxy (as-proxy.yaml). `mpproxy rpki init` makes this trust anchor.
listen: ["0.0.0.0:8080"]
secret_file: mbox.key
source_as:
  key_file: deployment.key
  tals: [certs/rpki/development.tal]
  cache: certs/rpki/cache
sites:
  - host: shop.example
    origin: http://198.18.2.1:80
    source_as: {when_down: weaker}
