# Half of the origin is kept for partners, and a policy of the site's own divides the rest.
listen: ["0.0.0.0:8080"]
secret_file: mbox.key
block: [192.0.2.0/24]
sites:
  - host: api.example
    origin: http://127.0.0.1:9000
    policy: office_first.py:OfficeFirst
    premium:
      partners: {reserve: 50%, networks: [203.0.113.0/24]}
      members: {weight: 4}  # By pseudonym alone.
