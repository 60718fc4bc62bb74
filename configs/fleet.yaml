# One mbox (middlebox) of a fleet, which shares blocks and divides capacity through Redis.
# Give every mbox this file and the same mbox.key.
listen: ["127.0.0.1:8080"]
secret_file: mbox.key
admin: {listen: "127.0.0.1:7901"}
fleet:
  redis: redis://127.0.0.1:6379   # Use rediss:// for TLS, and password_file for a password.
sites:
  - host: victim.localhost
    origin: http://127.0.0.1:9000
