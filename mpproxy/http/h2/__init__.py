"""HTTP/2 (RFC 9113), on libnghttp2.

A **session** is the protocol's state for one connection, and does no I/O. A **stream** carries one
request and its response. A **window** is how many bytes of body the receiver has agreed to take.
"""
