# An mbox (middlebox) behind a CDN, for a site that has no wildcard DNS.
listen: ["0.0.0.0:8080"]
secret_file: mbox.key
trusted_proxies: [198.51.100.0/24]  # The CDN's addresses. Their X-Forwarded-For is believed.
sites:
  - host: shop.example
    aliases: [www.shop.example]
    origin: [http://10.0.0.1:8000, http://10.0.0.2:8000]  # The second is for failover.
    redirect:
      carrier: cookie  # The token travels in a cookie, not in the host name.
      when: pressure  # Visitors are redirected only while the site is overloaded.
      exempt:
        - path: /api/  # API clients are never redirected.
