# An mbox (middlebox) with two premium tiers and a custom policy. Partners get at least half of
# the origin's time, if they ask for that much.
listen: ["0.0.0.0:8080"]
secret_file: mbox.key
block: [192.0.2.0/24]
sites:
  - host: api.example
    origin: http://127.0.0.1:9000
    policy: office_first.py:OfficeFirst
    premium:
      partners: {reserve: 50%, networks: [203.0.113.0/24]}
      members: {weight: 4}  # No network is listed, so only a pseudonym makes a member.
