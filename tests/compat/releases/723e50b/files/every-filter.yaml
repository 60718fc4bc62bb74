# Each setting of a filter, at a value other than its default.
version: 1
log: {level: error, format: json}
key_file: filter.key
chm: 198.18.2.1
addresses: [198.18.2.2, "2001:2::2"]
allow:
  - {network: [192.0.2.0/24], port: [tcp/22], replies_from: [udp/53], icmp: true}
port: 7911
format: bird
output_file: rule.conf
command: birdc 'configure soft'
state_file: state/never-written.json
