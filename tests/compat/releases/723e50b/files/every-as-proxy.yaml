# Each setting of an AS's proxy, at a value other than its default.
version: 1
log: {level: warning, format: text}
key_file: proxy.key
asn: AS64500
prefixes: [198.51.100.0/24, "2001:db8::/32"]
url: [http://proxy.test, https://proxy.test]
ipv6_url: https://proxy6.test
listen: 127.0.0.1:8080
tls:
  listen: 127.0.0.1:8443
  certificates: [{cert_file: certs/victim.test.crt, key_file: certs/victim.test.key}]
control: {listen: "127.0.0.1:7901", address: "198.51.100.2:7901"}
deployments:
  - key: 3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29
    sites: [shop.test]
