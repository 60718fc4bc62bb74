# A site with no wildcard DNS, behind a CDN, with a spare origin and an API that needs no redirect.
listen: ["0.0.0.0:8080"]
secret_file: mbox.key
trusted_proxies: [198.51.100.0/24]
sites:
  - host: shop.example
    aliases: [www.shop.example]
    origin: [http://10.0.0.1:8000, http://10.0.0.2:8000]
    redirect:
      carrier: cookie
      when: pressure
      exempt:
        - path: /api/
