# The redirect and the relay, with no privilege. `mpproxy init` makes the key.
listen: ["127.0.0.1:8080"]
secret_file: mbox.key
sites:
  - host: victim.localhost
    origin: http://127.0.0.1:9000
