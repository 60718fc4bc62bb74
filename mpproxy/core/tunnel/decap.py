"""The CHM's end of a tunnel: verify, strip, deliver, and return capabilities and replies."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

from mpproxy.core.base.keys import PortPair, TunnelKeys
from mpproxy.core.base.units import SECOND
from mpproxy.core.base.verdicts import Malformed, Refusal
from mpproxy.core.link.capability import (
    CAPABILITY_BYTES,
    DISTINCT,
    PROBE,
    RETURN,
    SHARED,
    UNVERIFIED,
    Capability,
    Sealer,
    parse_inner,
)
from mpproxy.core.tunnel import port_announcements
from mpproxy.core.tunnel.feedback import Feedback, VerifiedSource
from mpproxy.core.tunnel.flow_cache import FlowCache
from mpproxy.core.tunnel.port_rotation import PortRotation
from mpproxy.core.tunnel.return_path import ReturnPath
from mpproxy.core.wire import icmp, ip, tcp

_REMEMBERED = 1 << 15  # Distinct capabilities, and as many before those.
# No mbox sends these, so whoever did has found the ports.
_SIGNS_OF_LEAKED_PORTS = {
    Refusal.MALFORMED,
    Refusal.FRAGMENT,
    Refusal.UNKNOWN_MBOX,
    Refusal.FORGED,
    Refusal.STALE,
    Refusal.REPEATED,
}


@dataclass(frozen=True, slots=True)
class Protection:
    """What a CHM guards, and from whom it takes packets."""

    mboxes: Collection[bytes]
    services: Collection[tuple[int, int]]  # (protocol, port)
    addresses: Collection[bytes] = ()  # Origins, other than the address that the tunnel came to.
    max_age_ns: int = 10 * SECOND
    #: Whether the gate has proved a source, given the time.
    is_verified: Callable[[bytes, int], bool] | None = None


class TunnelDecap:
    """`now_ns` is a monotonic clock, and `unix_offset_ns` what to add to it for Unix time."""

    def __init__(
        self,
        keys: TunnelKeys,
        protection: Protection,
        run: int,
        rotation: PortRotation | None = None,
    ) -> None:
        self.unix_offset_ns = 0
        self.delivered = 0
        self.refused: Counter[Refusal] = Counter()
        #: IP packets. The caller sends them and empties the list.
        self.outbox: list[bytes] = []
        #: The mboxes that have ever wanted replies to their own address to go through the tunnel.
        self.returning: set[bytes] = set()
        self._sealer = Sealer(keys)
        self._protection = protection
        self._rotation = rotation
        self._seen: tuple[set[Capability], set[Capability]] = set(), set()
        self.return_paths = [
            ReturnPath(number, self._sealer, keys.key_id, run)
            for number in range(len(protection.mboxes))
        ]
        self.mboxes = dict(zip(protection.mboxes, self.return_paths, strict=True))
        # Which mbox each flow came by. Strangers' flows are apart, so a flood displaces only those.
        self._flows = FlowCache()
        self._unverified_flows = FlowCache()
        self._too_big = icmp.TooBig()
        self._no_key = Sealer(TunnelKeys(bytes(32)))
        self._next_notice_ns = dict.fromkeys(protection.mboxes, 0)

    def receive(self, packet: bytes, now_ns: int) -> bytes | None:
        """The inner packet to deliver in place of this tunnel packet, if there is one."""
        outer = None
        try:
            outer = ip.parse_flow(packet)
            result = self._open(packet, outer, now_ns)
        except Malformed as error:
            result = error.reason
        if not isinstance(result, Refusal):
            self.delivered += result is not None
            return result
        self.refused[result] += 1
        if self._rotation and result in _SIGNS_OF_LEAKED_PORTS:
            self._rotation.suspect(outer and _ports(outer), now_ns)
        return None

    def _open(self, packet: bytes, outer: ip.Flow, now_ns: int) -> bytes | Refusal | None:
        payload = ip.udp_payload(packet, outer)
        if self._rotation and payload.startswith(port_announcements.RECEIPT):
            self._rotation.take_receipt(payload, _ports(outer), outer.destination, now_ns)
            return None
        if (return_path := self.mboxes.get(outer.source)) is None:
            return Refusal.UNKNOWN_MBOX
        capability = Capability.decode(payload)
        inner, flow = parse_inner(payload)
        if not self._sealer.is_genuine(payload[:CAPABILITY_BYTES], flow):
            return Refusal.FORGED
        age_ns = now_ns + self.unix_offset_ns - capability.time_us * 1000
        if abs(age_ns) > self._protection.max_age_ns:
            return Refusal.STALE
        is_distinct = _is_distinct(capability, inner)
        if is_distinct and not self._is_new(capability):
            return Refusal.REPEATED
        return_path.outer = outer.reverse()
        return_path.heard_ns = now_ns
        if flow is None:
            return_path.mtu = capability.row
        else:  # The link carried it, whatever becomes of it now.
            return_path.delivered_bytes += len(packet) + ip.FRAME_BYTES
        if is_distinct:
            return_path.owe(capability, now_ns)
            self._flush(return_path, now_ns)
        if flow is None:
            return None
        refusal = self._admit(return_path, capability, outer, flow)
        # Anyone can send an ICMP error in a flow's name, with no need to forge an address.
        if not refusal and capability.flags & RETURN and not icmp.is_icmp(inner):
            self._remember(return_path, capability, flow, now_ns)
        return refusal or ip.inherit_ecn(packet, inner) or Refusal.CONGESTION_MARK

    def _admit(
        self, return_path: ReturnPath, capability: Capability, outer: ip.Flow, flow: ip.Flow
    ) -> Refusal | None:
        protection = self._protection
        flags = capability.flags
        if (flow.protocol, flow.destination_port) not in protection.services or (
            flow.destination != outer.destination and flow.destination not in protection.addresses
        ):
            return Refusal.UNPROTECTED
        if flow.source == outer.source:
            return_path.returns_own = bool(flags & RETURN)
            if return_path.returns_own:
                self.returning.add(outer.source)
        elif not flags & RETURN:
            return Refusal.BEHIND_NAT
        return None

    def _remember(
        self, return_path: ReturnPath, capability: Capability, flow: ip.Flow, now_ns: int
    ) -> None:
        if not capability.flags & UNVERIFIED:
            self._flows.put(flow, return_path.number)
            return
        self._unverified_flows.put(flow, return_path.number)
        if self._flows.get(flow) not in (None, return_path.number):  # It has changed its mbox.
            self._flows.put(flow, return_path.number)
        self.report_verified(return_path, VerifiedSource(capability, flow.source), now_ns)

    def report_verified(
        self, return_path: ReturnPath, verified: VerifiedSource, now_ns: int
    ) -> None:
        """Returns a stranger's capability, if the gate has proved its source."""
        if (is_verified := self._protection.is_verified) and is_verified(verified.source, now_ns):
            return_path.report_verified(verified, now_ns)
            self._flush(return_path, now_ns)

    def take_reply(self, packet: bytes, now_ns: int) -> bool:
        """Tunnels what a protected service sends. False if the packet should go on as it is."""
        try:
            flow = icmp.flow_of(packet, may_be_cut=True)
        except Malformed as error:
            if icmp.is_icmp(packet):
                return False
            self.refused[error.reason] += 1
            return True
        if (flow.protocol, flow.source_port) not in self._protection.services:
            return False
        if (return_path := self.mboxes.get(flow.destination)) and not return_path.returns_own:
            return False
        return_path = return_path or self._return_path_of(flow.reverse())
        if not return_path or not return_path.outer:
            self.refused[Refusal.NO_WAY_BACK] += 1  # Sent straight, it would give our address away.
        elif ip.size_bytes(packet) > return_path.inner_mtu:
            self.refused[Refusal.OVERSIZED] += 1
            self.tell_mtu(packet, return_path.inner_mtu, now_ns)
        else:
            self.outbox.append(return_path.packet(now_ns, self.time_s(now_ns), packet, flow))
        return True

    def tell_mtu(self, reply: bytes, mtu: int, now_ns: int) -> None:
        if notice := self._too_big.notice(reply, mtu, now_ns):
            self.outbox.append(notice)

    def _return_path_of(self, flow: ip.Flow) -> ReturnPath | None:
        if len(self.return_paths) == 1:
            return self.return_paths[0]
        # No guess will do: the client would answer another mbox's address with a reset.
        if (number := self._flows.get(flow)) is None:
            number = self._unverified_flows.get(flow)
        return None if number is None else self.return_paths[number]

    def notice_wrong_key(self, packet: bytes, now_ns: int) -> bool:
        """Whether this packet, on other ports than ours, is a listed mbox's hello.

        Ports come from the key, so that mbox has another key. It gets an answer that it cannot
        verify, which tells it so: one a second at most, and no larger than the hello.
        """
        try:
            outer = ip.parse_flow(packet)
            payload = ip.udp_payload(packet, outer)
            is_keepalive = Capability.decode(payload).flags == DISTINCT | PROBE
            is_keepalive &= parse_inner(payload)[1] is None
        except Malformed:
            return False
        return_path = self.mboxes.get(outer.source)
        # One that has just shown the right key has it, whatever is sent in its name.
        if return_path is None or not is_keepalive or now_ns < return_path.heard_ns + SECOND:
            return False
        if self._sealer.is_genuine(payload[:CAPABILITY_BYTES], None):
            return True  # Only its ports are out of date.
        self.refused[Refusal.WRONG_KEY] += 1
        if now_ns >= self._next_notice_ns[outer.source]:
            self._next_notice_ns[outer.source] = now_ns + SECOND
            notice = Feedback(0, 0).encode(self._no_key)
            self.outbox.append(ip.udp_packet(outer.reverse(), notice))
        return True

    def tick(self, now_ns: int) -> None:
        for return_path in self.return_paths:
            self._flush(return_path, now_ns)

    def _is_new(self, capability: Capability) -> bool:
        recent, earlier = self._seen
        if capability in recent or capability in earlier:
            return False
        recent.add(capability)
        if len(recent) >= _REMEMBERED:
            self._seen = set(), recent
        return True

    def _flush(self, return_path: ReturnPath, now_ns: int) -> None:
        if return_path.is_due(now_ns):
            self.outbox.append(return_path.packet(now_ns, self.time_s(now_ns)))

    def time_s(self, now_ns: int) -> int:
        return (now_ns + self.unix_offset_ns) // SECOND


def _is_distinct(capability: Capability, inner: bytes) -> bool:
    if capability.flags & SHARED and any(inner) and (segment := tcp.parse(inner)):
        return (capability.byte - segment.sequence) & 0xFFFF < len(inner) - segment.data_at
    return bool(capability.flags & DISTINCT)


def _ports(outer: ip.Flow) -> PortPair:
    return PortPair(outer.source_port, outer.destination_port)
