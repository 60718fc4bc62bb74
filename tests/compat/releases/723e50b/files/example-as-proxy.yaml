# AS64500 vouches for its own addresses.
key_file: proxy.key
asn: 64500
prefixes: [198.51.100.0/24, "2001:db8::/32"]
url: http://vouch.isp.example:8080
listen: ["0.0.0.0:8080"]
control:
  listen: ["0.0.0.0:7901"]
  address: 198.51.100.2:7901
deployments:
  # What `mpproxy as-proxy key -c mbox.yaml` prints.
  - key: 3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29
    sites: [shop.example]
