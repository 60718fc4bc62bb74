# The proxy that an AS (autonomous system) runs, to vouch for its own customers' addresses.
# Run it with `mpproxy as-proxy -c as-proxy.yaml`. The mbox's side is source-as.yaml.
key_file: proxy.key
asn: 64500
prefixes: [198.51.100.0/24, "2001:db8::/32"]
# A customer must come from the address that the mbox saw. So give the first name only IPv4
# addresses, and the second only IPv6 addresses.
url: http://vouch.isp.example:8080
ipv6_url: http://vouch6.isp.example:8080
listen: ["0.0.0.0:8080", "[::]:8080"]
control:
  listen: ["0.0.0.0:7901"]
  address: 198.51.100.2:7901
deployments:
  # The mboxes' operator prints this key with `mpproxy as-proxy key -c mbox.yaml`.
  - key: 3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29
    sites: [shop.example]
