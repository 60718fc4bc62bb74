"""Relays a request to the origin, and the response back.

An upstream is a connection to an origin, and a pool keeps upstreams for reuse. An exchange is one
request with its response. A route is a site's origins, in failover order, with its timeouts.
"""
