"""Reads and writes standard formats: IPv4, IPv6, UDP, TCP, ICMP and the TLS ClientHello.

A flow is a packet's addresses, protocol and ports. Every parser raises only `Malformed`.
mpproxy's own wire formats are in `core.tunnel`.
"""
