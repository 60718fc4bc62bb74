# The smallest mbox (middlebox). It protects the origin from floods of requests, and needs no root.
# `mpproxy init` writes mbox.key. Then run `mpproxy mbox -c minimal.yaml`.
listen: ["127.0.0.1:8080"]
secret_file: mbox.key
sites:
  - host: victim.localhost
    origin: http://127.0.0.1:9000
    redirect: {when: auto}
