# One mbox of several that act as one. All have this file, and the same mbox.key.
listen: ["127.0.0.1:8080"]
secret_file: mbox.key
admin: {listen: "127.0.0.1:7901"}
fleet:
  redis: redis://127.0.0.1:6379   # rediss:// for TLS, and password_file for its password.
sites:
  - host: victim.localhost
    origin: http://127.0.0.1:9000
