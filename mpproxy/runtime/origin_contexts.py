"""The TLS contexts with which a worker connects to origins."""

from functools import cache

from mpproxy.pki.certificates import origin_context

#: One for each `ca_file`, since to load the system's authorities for each site would take most of a
#: reload's time and memory. Nobody may change a context. A reload calls `cache_clear`.
shared_origin_context = cache(origin_context)
