"""TCP connections and TLS, with no knowledge of HTTP. A new kind of listener starts from here.

A buffered connection has a bounded buffer, backpressure and deadlines. A client's connection is
linked to an upstream connection while it waits for that upstream's data. The limiter caps
connections, for each sender and in total. A peer is another mbox, or an AS's proxy.
"""
