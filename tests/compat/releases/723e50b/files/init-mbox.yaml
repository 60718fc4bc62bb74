# The mbox: `mpproxy mbox -c mbox.yaml`. Paths are relative to this file.
version: 1
listen: ["127.0.0.1:8080"]
secret_file: mbox.key
sites:
  - host: victim.localhost
    origin: http://127.0.0.1:9000
    policy: per_sender
    # To police packets, run the CHM at the victim, copy site.key there, and uncomment:
    # tunnel:
    #   key_file: site.key
