# A Linux router above the victim's link: `mpproxy filter -c filter.yaml`.
key_file: filter.key  # From `mpproxy filter key -c chm.yaml`.
chm: 198.18.2.1
allow:
  - {network: 192.0.2.0/24, port: tcp/22, icmp: true}
  - {network: 198.51.100.53, replies_from: [udp/53, tcp/53, udp/123]}
