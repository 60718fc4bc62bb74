"""The CHM's end of a tunnel: verify, strip, deliver, and return the capabilities."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from mpproxy.core import ip
from mpproxy.core.capability import (
    CAPABILITY_BYTES,
    DISTINCT,
    PROBE,
    Capability,
    Sealer,
    parse_inner,
)
from mpproxy.core.feedback import MAX_CAPABILITIES, Feedback, Reading
from mpproxy.core.keys import TunnelKeys
from mpproxy.core.units import MS, SECOND
from mpproxy.core.verdicts import Malformed, Refusal

_REMEMBERED = 1 << 15  # Distinct capabilities, and as many before those.
BATCH_NS = 20 * MS


@dataclass(frozen=True, slots=True)
class Protection:
    """What a CHM guards, and from whom it takes packets."""

    mboxes: Collection[bytes]
    services: Collection[tuple[int, int]]  # (protocol, port)
    addresses: Collection[bytes] = ()  # Origins, other than the address that the tunnel came to.
    max_age_ns: int = 10 * SECOND


@dataclass(slots=True)
class _Mbox:
    delivered_bytes: int = 0
    batch: list[Capability] = field(default_factory=list)
    batch_due_ns: int = 0
    way_back: ip.Flow | None = None
    next_notice_ns: int = 0
    trusted_until_ns: int = 0  # It has the right key, whatever is sent in its name.


class ChmEnd:
    """`now_ns` is a monotonic clock, and `unix_offset_ns` what to add to it for Unix time."""

    def __init__(self, keys: TunnelKeys, protection: Protection, run: int) -> None:
        self.unix_offset_ns = 0
        self.delivered = 0
        self.refused: Counter[Refusal] = Counter()
        #: Feedback, as IP packets. The caller sends them and empties the list.
        self.outbox: list[bytes] = []
        self._keys = keys
        self._sealer = Sealer(keys)
        self._protection = protection
        self._run = run
        self._seen: tuple[set[Capability], set[Capability]] = set(), set()
        self._mboxes = {address: _Mbox() for address in protection.mboxes}

    def receive(self, packet: bytes, now_ns: int) -> bytes | None:
        """The inner packet to deliver in place of this tunnel packet, if there is one."""
        try:
            result = self._open(packet, now_ns)
        except Malformed:
            result = Refusal.MALFORMED
        if isinstance(result, Refusal):
            self.refused[result] += 1
            return None
        self.delivered += result is not None
        return result

    def _open(self, packet: bytes, now_ns: int) -> bytes | Refusal | None:
        outer = ip.parse_flow(packet)
        mbox = self._mboxes.get(outer.source)
        if mbox is None:
            return Refusal.UNKNOWN_MBOX
        payload = ip.udp_payload(packet, outer)
        capability = Capability.decode(payload)
        inner, flow = parse_inner(payload)
        if not self._sealer.is_genuine(payload[:CAPABILITY_BYTES], flow):
            return Refusal.FORGED
        age_ns = now_ns + self.unix_offset_ns - capability.time_us * 1000
        if abs(age_ns) > self._protection.max_age_ns:
            return Refusal.STALE
        if capability.flags & DISTINCT and not self._is_new(capability):
            return Refusal.REPEATED
        mbox.trusted_until_ns = now_ns + SECOND
        # The link carried it, whatever becomes of it now.
        self._acknowledge(mbox, capability, outer, len(packet) if flow else 0, now_ns)
        if flow is None:
            return None
        if not self._protects(flow, outer):
            return Refusal.UNPROTECTED
        return ip.inherit_ecn(packet, inner) or Refusal.CONGESTION_MARK

    def notice_wrong_key(self, packet: bytes, now_ns: int) -> bool:
        """Whether this packet, on other ports than ours, is a listed mbox's hello.

        Ports come from the key, so that mbox has another key. It gets an answer that it cannot
        verify, which tells it so: one a second at most, and no larger than the hello.
        """
        try:
            outer = ip.parse_flow(packet)
            payload = ip.udp_payload(packet, outer)
            is_hello = Capability.decode(payload).flags == DISTINCT | PROBE
            is_hello &= parse_inner(payload)[1] is None
        except Malformed:
            return False
        mbox = self._mboxes.get(outer.source)
        if mbox is None or not is_hello or now_ns < mbox.trusted_until_ns:
            return False
        self.refused[Refusal.WRONG_KEY] += 1
        if now_ns >= mbox.next_notice_ns:
            mbox.next_notice_ns = now_ns + SECOND
            notice = Feedback(0, Reading(0, 0, 0), ()).encode(bytes(32))
            self.outbox.append(ip.udp_packet(outer.reverse(), notice))
        return True

    def tick(self, now_ns: int) -> None:
        for mbox in self._mboxes.values():
            if mbox.batch and now_ns >= mbox.batch_due_ns:
                self._flush(mbox, now_ns)

    def _is_new(self, capability: Capability) -> bool:
        recent, earlier = self._seen
        if capability in recent or capability in earlier:
            return False
        recent.add(capability)
        if len(recent) >= _REMEMBERED:
            self._seen = set(), recent
        return True

    def _protects(self, flow: ip.Flow, outer: ip.Flow) -> bool:
        protection = self._protection
        return (
            (flow.protocol, flow.destination_port) in protection.services
            and flow.version == outer.version
            and (flow.destination == outer.destination or flow.destination in protection.addresses)
        )

    def _acknowledge(
        self, mbox: _Mbox, capability: Capability, outer: ip.Flow, size_bytes: int, now_ns: int
    ) -> None:
        if size_bytes:
            mbox.delivered_bytes += size_bytes + ip.FRAME_BYTES
        if not capability.flags & DISTINCT:
            return
        if not mbox.batch:
            mbox.batch_due_ns = now_ns + BATCH_NS
        mbox.batch.append(capability)
        mbox.way_back = outer.reverse()
        if capability.flags & PROBE or len(mbox.batch) == MAX_CAPABILITIES:
            self._flush(mbox, now_ns)

    def _flush(self, mbox: _Mbox, now_ns: int) -> None:
        assert mbox.way_back
        reading = Reading(self._run, now_ns, mbox.delivered_bytes)
        message = Feedback(self._keys.key_id, reading, tuple(mbox.batch))
        self.outbox.append(ip.udp_packet(mbox.way_back, message.encode(self._keys.feedback)))
        mbox.batch.clear()
