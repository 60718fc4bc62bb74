# One of three mboxes, each of which must see a sender. The others' files differ only in `name`.
listen: ["0.0.0.0:8080"]
secret_file: mbox.key
multipath:
  name: east
  listen: ["0.0.0.0:7900"]
  mboxes:
    east: {url: "http://east.shop.example:8080", health: "192.0.2.5:7900"}
    west: {url: "http://west.shop.example:8080", health: "198.51.100.5:7900"}
    north: {url: "http://north.shop.example:8080", health: "203.0.113.5:7900"}
sites:
  - host: shop.example
    origin: http://198.18.2.1:80
    multipath: {count: 3, minimum: 2, fallback: redirect}
