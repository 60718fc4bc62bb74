"""ICMP errors. An error counts as a reply in the flow of the packet that it quotes."""

from mpproxy.core.base.units import MS
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.wire import ip

PROTOCOLS = {4: 1, 6: 58}  # The protocol number of ICMP, by IP version.
#: The accepted types: unreachable, too big, time exceeded and parameter problem. Not redirects.
ERRORS = {4: (3, 11, 12), 6: (1, 2, 3, 4)}

_HEAD_BYTES = 8
_TOO_BIG = {4: bytes((3, 4)), 6: bytes((2, 0))}
_LARGEST_BYTES = {4: 576, 6: 1280}  # RFC 1812, section 4.3.2.3, and RFC 4443, section 2.4.
_NOTICE_GAP_NS = 2 * MS
_NOTICE_BURST = 50


def is_icmp(packet: bytes) -> bool:
    return len(packet) >= 20 and ip.protocol_of(packet) == PROTOCOLS.get(packet[0] >> 4)


def flow_of(packet: bytes, *, may_be_cut: bool = False) -> ip.Flow:
    """Returns the flow of a TCP or UDP packet, or of an ICMP error about one.

    An error's flow is the reverse of the quoted packet's. `may_be_cut` allows a truncated TCP or
    UDP packet. Raises `Malformed` for anything that the tunnel does not carry.
    """
    if not is_icmp(packet):
        return ip.parse_flow(packet, may_be_cut=may_be_cut)
    version = packet[0] >> 4
    source, destination, body = parts(packet)
    is_plain = version == 6 or (packet[0] == 0x45 and not int.from_bytes(packet[6:8]) & 0x3FFF)
    if not is_plain or ip.size_bytes(packet) != len(packet):
        raise Malformed("not a plain ICMP packet")
    if not body or body[0] not in ERRORS[version] or _checksum(source, destination, body):
        raise Malformed("not an ICMP error")
    quote = body[_HEAD_BYTES:]
    # RFC 4884 lets padding and extensions follow a short packet.
    flow = ip.parse_flow(quote and quote[: ip.size_bytes(quote)], may_be_cut=True).reverse()
    if flow.destination != destination:
        raise Malformed("an ICMP error about somebody else's packet")
    return flow


def readdressed(packet: bytes, address: bytes, *, is_source: bool) -> bytes:
    """Like `ip.readdressed`, but also rewrites an ICMP error and the packet that it quotes."""
    if not is_icmp(packet):
        return ip.readdressed(packet, address, is_source=is_source)
    source, destination, body = parts(packet)
    ends = (address, destination) if is_source else (source, address)
    quote = ip.readdressed(body[_HEAD_BYTES:], address, is_source=not is_source)
    return _error(*ends, body[:_HEAD_BYTES] + quote)


class TooBig:
    """Builds rate-limited "packet too big" errors, which tell senders the tunnel's MTU.

    An error is never larger than `mtu`, so it is smaller than the oversized packet that caused it
    and cannot amplify an attack.
    """

    def __init__(self) -> None:
        self._paid_until_ns = 0

    def notice(self, packet: bytes, mtu: int, now_ns: int) -> bytes | None:
        """Returns the error to send, or None if over the rate or if `packet` is itself ICMP."""
        paid_until_ns = max(self._paid_until_ns, now_ns) + _NOTICE_GAP_NS
        if is_icmp(packet) or paid_until_ns - now_ns > _NOTICE_BURST * _NOTICE_GAP_NS:
            return None
        self._paid_until_ns = paid_until_ns
        version = packet[0] >> 4
        room = min(_LARGEST_BYTES[version], mtu) - ip.HEADER_BYTES[version] - _HEAD_BYTES
        body = _TOO_BIG[version] + mtu.to_bytes(6) + packet[:room]
        source, destination, _ = parts(packet)
        return _error(destination, source, body)


def parts(packet: bytes) -> tuple[bytes, bytes, bytes]:
    """Returns an IP packet's source address, destination address and payload."""
    if packet[0] >> 4 == 4:
        return packet[12:16], packet[16:20], packet[20:]
    return packet[8:24], packet[24:40], packet[40:]


def _checksum(source: bytes, destination: bytes, body: bytes) -> int:
    if len(source) == 4:
        return ip.checksum(body)
    return ip.checksum(ip.pseudo_header(source, destination, PROTOCOLS[6], len(body)) + body)


def _error(source: bytes, destination: bytes, body: bytes) -> bytes:
    total = _checksum(source, destination, body[:2] + bytes(2) + body[4:])
    head = ip.header(source, destination, PROTOCOLS[4 if len(source) == 4 else 6], len(body))
    return head + body[:2] + total.to_bytes(2) + body[4:]
