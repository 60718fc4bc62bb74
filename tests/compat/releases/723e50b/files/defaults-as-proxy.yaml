# No more than it needs, so that the defaults take effect.
key_file: proxy.key
asn: 64500
prefixes: 198.51.100.0/24
url: http://proxy.test
listen: 127.0.0.1:8080
control: {listen: "127.0.0.1:7901", address: "198.51.100.2:7901"}
deployments: {key: 3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29}
