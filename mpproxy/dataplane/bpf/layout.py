"""The structures that the programs in kernel/ have too, and the keys of their maps."""

import ctypes as c
import struct
from collections.abc import Iterable
from enum import IntEnum

from mpproxy.core.base.addresses import Network
from mpproxy.core.link.link_state import LinkState
from mpproxy.core.link.unverified import UnverifiedAllowance
from mpproxy.core.wire import ip

PAIRS = 3
EVENT = struct.Struct("=II5q")  # Its kind, its link or its mbox, and numbers. Then its data.
NUMBER = struct.Struct("=I")

_U8, _U32, _U64, _I64 = c.c_uint8, c.c_uint32, c.c_uint64, c.c_int64
_FLOW = struct.Struct("!16s16sHHBBxx")
_Flow = _U8 * _FLOW.size
_Address = _U8 * 16
_NextHop = _U8 * 24


class Event(IntEnum):
    ISSUED = 0
    FEEDBACK = 1
    ON_TUNNEL = 2
    PUNT = 3
    CLIENT_HELLO = 4
    BATCH = 5
    AT_GATE = 6
    STRAY = 7


class MboxSettings(c.Structure):
    _fields_ = (
        ("salts", _U64 * 6),
        ("masks", _Address * 2),
        ("fingerprint", _U8 * 16),
        ("salt", _U8 * 16),
        ("unix_offset_ns", _I64),
        ("slot_mask", _U32),
        ("blocks_all", _U32),
    )


class LinkEntry(c.Structure):
    _fields_ = (
        ("link_state", LinkState),
        ("outer", _Flow),
        ("hop", _NextHop),
        ("open_ports", _U32 * PAIRS),
        ("mbox_id", _U32),
        ("pair_numbers", _U64 * 2),
        ("sampling_ns", _I64),
        ("chm_lead_s", _I64),
        ("inner_mtu", _U32),
        ("first_site", _U32),
        ("ethernet", _U8 * 12),
        *(
            (name, _U8)
            for name in (
                "key_id",
                "own_flags",
                "max_samples",
                "is_policed",
                "has_xdp_redirect",
                "is_dry",
            )
        ),
    )


class SiteEntry(c.Structure):
    _fields_ = (
        *((name, _U32) for name in ("link", "newcomer_share", "lifetime_s")),
        *((name, _U8) for name in ("asks_more", "blocks", "lists")),
        ("unverified", UnverifiedAllowance),
    )


class RouteEntry(c.Structure):
    _fields_ = (
        ("front", _Address),
        ("origin", _Address),
        *((name, _U32) for name in ("site", "link", "device", "has_alt_ingress")),
    )


class ChmSettings(c.Structure):
    _fields_ = (
        ("fingerprint", _U8 * 16),
        ("unix_offset_ns", _I64),
        ("max_age_ns", _I64),
        ("signs", _U64 * PAIRS),
        ("open_ports", _U32 * PAIRS),
        ("run", _U32),
        ("mboxes", _U32),
        ("key_id", _U8),
    )


class ReturnPathEntry(c.Structure):
    _fields_ = (
        ("outer", _Flow),
        ("hop", _NextHop),
        ("heard_ns", _I64),
        ("due_ns", _I64),
        ("delivered_bytes", _U64),
        ("mtu", _U32),
        ("returns_own", _U8),
        ("has_returned", _U8),
    )


def address(packed: bytes) -> bytes:
    return packed.rjust(16, b"\0")


def write_flow(field: "c.Array[c.c_uint8]", flow: ip.Flow) -> None:
    ends = address(flow.source), address(flow.destination)
    write(
        field,
        _FLOW.pack(*ends, flow.source_port, flow.destination_port, flow.protocol, flow.version),
    )


def read_flow(field: "c.Array[c.c_uint8]") -> ip.Flow | None:
    source, destination, *ports, protocol, version = _FLOW.unpack(field)
    width = 4 if version == 4 else 16
    return ip.Flow(source[-width:], destination[-width:], protocol, *ports) if version else None


def write(field: "c.Array[c.c_uint8]", data: bytes) -> None:
    if bytes(field) != data:  # Every CPU reads these lines.
        c.memmove(field, data, len(data))


def port_words(pairs: Iterable[tuple[int, int]]) -> list[int]:
    """Source and destination ports, as a packet has them. The last pair fills what is left."""
    words = [NUMBER.unpack(struct.pack("!HH", *pair))[0] for pair in pairs]
    return words + words[-1:] * (PAIRS - len(words))


def place(role: int, packed: bytes = b"", protocol: int = 0, port: int = 0) -> bytes:
    version = {0: 0, 4: 4, 16: 6}[len(packed)]
    return address(packed) + struct.pack("!HBB", port, protocol, version) + NUMBER.pack(role)


def prefix(kind: int, site: int, network: Network) -> bytes:
    bits = 160 - network.max_prefixlen + network.prefixlen
    head = struct.pack("=IHBB", bits, site, kind, network.version)
    return head + address(network.network_address.packed)
