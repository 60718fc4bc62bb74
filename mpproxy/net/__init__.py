"""TCP connections and TLS, with no knowledge of HTTP. A new kind of listener starts from here.

A buffered connection has a bounded buffer, backpressure and deadlines. Two connections are linked
while one is being read for the other's sake. The limiter caps connections, for each sender and in
all. A peer is another mbox, or an AS's proxy.
"""
