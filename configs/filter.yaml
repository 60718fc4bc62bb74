# The upstream filter, which drops a flood that bypasses the mbox. Run it as root on a Linux router
# upstream of the protected link, with `mpproxy filter -c filter.yaml`.
key_file: filter.key  # `mpproxy filter key -c chm.yaml` prints this key.
chm: 198.18.2.1
allow:  # Only the tunnel and this traffic may reach the CHM's address.
  - {network: 192.0.2.0/24, port: tcp/22, icmp: true}
  - {network: 198.51.100.53, replies_from: [udp/53, tcp/53, udp/123]}
