# Two sites behind one CHM (chm.yaml), whose link is divided among their senders.
listen: ["0.0.0.0:8080", "[::]:8080"]
secret_file: mbox.key
sites:
  - host: shop.example
    origin: http://198.18.2.1:80
    tunnel: &victim
      key_file: site.key
  - host: files.example
    origin: http://198.18.2.1:8000
    policy: natural
    tunnel: *victim
