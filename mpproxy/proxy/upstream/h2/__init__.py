"""Connections and streams to the origins that have `origin_protocol: http2`.

Many clients' requests share each connection, so nothing that one client does may stall or end it.
"""
