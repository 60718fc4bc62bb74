"""The protocol of multi-context TLS (mcTLS), in which an mbox reads only what the site allows.

A part is one header field, or a body. Its context says whether the mbox may read it, change it, or
neither. The context policy is the site's signed list of those rights. Settings and commands call
this feature `contexts`. `mpproxy.proxy.mctls` and `mpproxy.client` do its I/O.
"""
