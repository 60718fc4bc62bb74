"""MRT table dumps (RFC 6396)."""

import struct
from ipaddress import ip_network


def record(kind, subtype, body):
    return struct.pack("!IHHI", 1_700_000_000, kind, subtype, len(body)) + body


def attribute(kind, value):
    return struct.pack("!BBH", 0x50, kind, len(value)) + value


def as_path(asns, size="I", kind=2):
    return attribute(kind, struct.pack(f"!BB{len(asns)}{size}", 2, len(asns), *asns))


def table_dump(routes, add_path=False):
    """For each prefix its routes: lists of ASes, or whole attributes."""
    dump = record(13, 1, bytes(8))
    for text, paths in routes.items():
        prefix = ip_network(text)
        body = bytes(4) + bytes([prefix.prefixlen])
        body += prefix[0].packed[: (prefix.prefixlen + 7) // 8] + len(paths).to_bytes(2)
        for path in paths:
            attributes = path if isinstance(path, bytes) else as_path(path)
            body += bytes(10 if add_path else 6) + len(attributes).to_bytes(2) + attributes
        dump += record(13, {4: 2, 6: 4}[prefix.version] + 6 * add_path, body)
    return dump
