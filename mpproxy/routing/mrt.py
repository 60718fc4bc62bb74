"""Reads the AS paths in a router's table dump (RFC 6396, and RFC 8050 for ADD-PATH)."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import IO

from mpproxy.core.wire.ip import IPV4_MAPPED
from mpproxy.routing.files import BadTable

#: A prefix's first address as 16 bytes, its length out of 128 bits, a rank, and an AS path.
Route = tuple[bytes, int, tuple[int, int], tuple[int, ...]]

_HEADER = struct.Struct("!4xHHI")
_TABLE_DUMP, _TABLE_DUMP_V2 = 12, 13
_TYPES = {11, _TABLE_DUMP, _TABLE_DUMP_V2, 16, 17, 32, 33, 48, 49}
# For each unicast subtype of TABLE_DUMP_V2: the bytes in an address, and in an entry's header.
_RIBS = {2: (4, 8), 4: (16, 8), 8: (4, 12), 10: (16, 12)}
_OLD_RIBS = {1: 4, 2: 16}  # For each subtype of TABLE_DUMP: the bytes in an address.
_AS_PATH, _LOCAL_PREF, _AS4_PATH = 2, 5, 17
_AS_SET, _AS_SEQUENCE = 1, 2
_EXTENDED_LENGTH = 0x10
_AS_TRANS = 23456
_USUAL_PREFERENCE = 100
_MOST_RECORD_BYTES = 1 << 24


def read_routes(file: IO[bytes]) -> Iterator[Route]:
    """Yields every unicast route in an MRT file. Raises `BadTable`.

    Among one prefix's routes, the lowest rank has the highest local preference, and then the
    shortest AS path, as BGP prefers.
    """
    number = 0
    while header := file.read(_HEADER.size):
        number += 1
        try:
            kind, subtype, length = _HEADER.unpack(header)
            if kind not in _TYPES or length > _MOST_RECORD_BYTES:
                raise ValueError
            if len(record := file.read(length)) < length:
                raise ValueError
            if kind == _TABLE_DUMP_V2 and subtype in _RIBS:
                yield from _routes(record, *_RIBS[subtype])
            elif kind == _TABLE_DUMP and subtype in _OLD_RIBS:
                yield _old_route(record, _OLD_RIBS[subtype])
        except (ValueError, IndexError, struct.error):
            raise BadTable(f"MRT record {number} is damaged or cut short; dump it again") from None


def _routes(record: bytes, size: int, entry_bytes: int) -> Iterator[Route]:
    at = 5 + (record[4] + 7) // 8
    first, length = _prefix(record[5:at], record[4], size)
    if size == 16 and first.startswith(IPV4_MAPPED):
        return  # Routers discard ::ffff:0:0/96 with such a route. It says nothing about IPv4.
    count, at = int.from_bytes(record[at : at + 2]), at + 2
    for _ in range(count):
        start = at + entry_bytes
        at = start + (record[start - 2] << 8 | record[start - 1])
        yield first, length, *_attributes(record[start:at], "I")
    if at != len(record):
        raise ValueError


def _old_route(record: bytes, size: int) -> Route:
    first, length = _prefix(record[4 : 4 + size], record[4 + size], size)
    return first, length, *_attributes(record[14 + 2 * size :], "H")


def _prefix(address: bytes, length: int, size: int) -> tuple[bytes, int]:
    if length > 8 * size:
        raise ValueError
    address = address.ljust(size, b"\0")
    return (IPV4_MAPPED + address, length + 96) if size == 4 else (address, length)


@lru_cache(1024)
def _attributes(data: bytes, asn_format: str) -> tuple[tuple[int, int], tuple[int, ...]]:
    """Returns a route's rank, and its AS path without repeats or AS_TRANS."""
    at = 0
    preference = _USUAL_PREFERENCE
    length = 0
    path: list[int] = []
    while at < len(data):
        kind, start = data[at + 1], at + (4 if data[at] & _EXTENDED_LENGTH else 3)
        at = start + int.from_bytes(data[at + 2 : start])
        if kind == _AS_PATH:
            length = _extend(path, data[start:at], asn_format)
        elif kind == _AS4_PATH:
            _extend(path, data[start:at], "I")
        elif kind == _LOCAL_PREF:
            preference = int.from_bytes(data[start:at])
    if at != len(data):
        raise ValueError
    return (-preference, length), tuple(asn for asn in dict.fromkeys(path) if asn != _AS_TRANS)


def _extend(path: list[int], segments: bytes, asn_format: str) -> int:
    """Appends the ASes, except confederation segments. Returns the length as BGP counts it."""
    at = length = 0
    while at < len(segments):
        kind = segments[at]
        layout = f"!{segments[at + 1]}{asn_format}"
        asns = struct.unpack_from(layout, segments, at + 2)
        at += 2 + struct.calcsize(layout)
        if kind in (_AS_SET, _AS_SEQUENCE):
            path += asns
            length += 1 if kind == _AS_SET else len(asns)
    return length
