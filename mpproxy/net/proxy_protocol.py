"""The PROXY protocol's header, version 1 or 2, by which a load balancer names its client."""

import re
import struct
from ipaddress import ip_address
from typing import NamedTuple

from mpproxy.core.base.addresses import Address

_V1_START = b"PROXY "
_V1_MOST_BYTES = 107
_V1 = re.compile(rb"PROXY (?:TCP[46] ([0-9a-fA-F:.]+) [0-9a-fA-F:.]+ \d+ \d+|UNKNOWN.*)\r\n")
_V2_START = b"\r\n\r\n\0\r\nQUIT\n"
_V2 = struct.Struct("!12xBBH")  # Version and command, family and transport, length.
_V2_MOST_BYTES = 4096
_LOCAL, _PROXY = 0x20, 0x21
_ADDRESS_BYTES = {1: 4, 2: 16}  # By family.


class BadProxyHeader(ValueError):
    """The one exception that `parse` raises."""


class ProxyHeader(NamedTuple):
    """A parsed header: the client's address, and the number of bytes that the header took."""

    source: Address | None  # None for the balancer's own connection, such as a health check.
    size_bytes: int


def parse(data: bytes) -> ProxyHeader | None:
    """Parses the header at the start of `data`. Returns None if it is still incomplete."""
    if _V1_START.startswith(data[: len(_V1_START)]):
        return _parse_text(data)
    if _V2_START.startswith(data[: len(_V2_START)]):
        return _parse_binary(data)
    raise BadProxyHeader


def header_for(source: Address) -> bytes:
    """Returns a version 1 header for this client. The destination and ports are placeholders."""
    anywhere = "0.0.0.0" if source.version == 4 else "::"
    return f"PROXY TCP{source.version} {source} {anywhere} 0 0\r\n".encode()


def _parse_text(data: bytes) -> ProxyHeader | None:
    end = data.find(b"\n", 0, _V1_MOST_BYTES) + 1
    if not end and len(data) < _V1_MOST_BYTES:
        return None
    if not (match := _V1.fullmatch(data, 0, end)):
        raise BadProxyHeader
    try:
        return ProxyHeader(ip_address(match[1].decode()) if match[1] else None, end)
    except ValueError:
        raise BadProxyHeader from None


def _parse_binary(data: bytes) -> ProxyHeader | None:
    if len(data) < _V2.size:
        return None
    command, family, length = _V2.unpack_from(data)
    if command not in (_LOCAL, _PROXY) or length > _V2_MOST_BYTES:
        raise BadProxyHeader
    if len(data) < (end := _V2.size + length):
        return None
    if command == _LOCAL or not (size := _ADDRESS_BYTES.get(family >> 4)):
        return ProxyHeader(None, end)
    if length < 2 * size + 4:
        raise BadProxyHeader
    return ProxyHeader(ip_address(data[_V2.size : _V2.size + size]), end)
