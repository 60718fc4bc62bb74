"""The CHM's firewall rules. All are in the raw table, before connection tracking.

They drop packets that reach a protected port without coming through the tunnel. With NFQUEUE, they
also send tunnel packets and the protected services' replies to the engine's queues.

A direct mbox is one whose own connections get their replies outside the tunnel. Tunnelled replies
are not tracked, since connection tracking does not see their requests either.
"""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from mpproxy.config.schema.chm import ChmConfig
from mpproxy.core.base.addresses import Address
from mpproxy.core.base.keys import PortPair
from mpproxy.core.link.capability import FLAGS_AT, RETURN, overhead_bytes
from mpproxy.core.wire import ip
from mpproxy.dataplane.linux import tun
from mpproxy.dataplane.linux.iptables import Rules, by_version, icmp_errors, port_pair
from mpproxy.dataplane.linux.nfqueue import Nfqueue

_LOCAL = "-m addrtype --dst-type LOCAL"
_UNTRACKED = "-j CT --notrack"
# A UDP socket that is bound to the wildcard address also receives packets sent to these.
_BROADCAST_AND_MULTICAST = {4: ("-m addrtype --dst-type BROADCAST,MULTICAST",), 6: ("-d ff00::/8",)}
_UPPER_LAYERS = (6, 17, 58, 50, 47, 4, 41, 132)  # TCP, UDP, ICMP, ESP, GRE, IP in IP, SCTP.
# The marks that kernel/chm.bpf.c puts on a packet that has come out of the tunnel.
_RETURNED_MARK = "0x4d500002"  # MARK_RETURNED: the packet's replies will be tunnelled.
_EITHER_MARK = "0x4d500000/0xfffffffc"  # Matches both MARK_RETURNED and MARK_DIRECT.


class ChmRules:
    """Builds the rules for either datapath."""

    def __init__(self, config: ChmConfig, queues: Sequence[Nfqueue]) -> None:
        """`queues` are for tunnel packets, strays and replies, in that order. eBPF has none."""
        self._config = config
        self._targets = [queue.target for queue in queues]  # Empty means the eBPF engine.

    def all(
        self, pairs: Collection[PortPair], returning: Collection[bytes], covered: Sequence[str]
    ) -> Rules:
        """Returns every rule.

        `pairs` are the open port pairs. `returning` has the addresses of the mboxes that are not
        direct. `covered` names the devices that have the eBPF programs.
        """
        # Cover IPv6 even if every mbox uses IPv4, or an attacker could reach the ports over IPv6.
        versions = (4, 6) if Path("/proc/net/if_inet6").exists() else (4,)
        direct = [mbox for mbox in self._config.mboxes if mbox.packed not in returning]
        return by_version(
            (version, "raw", hook, rule)
            for version in versions
            for hook, rules in (
                ("PREROUTING", self._inbound(version, pairs, direct)),
                ("OUTPUT", self._outbound(version, pairs, direct)),
                ("OUTPUT", self._drop_uncovered_replies(covered)),
            )
            for rule in rules
        )

    def _inbound(
        self, version: int, pairs: Collection[PortPair], direct: list[Address]
    ) -> Iterator[str]:
        """Yields the PREROUTING rules."""
        config = self._config
        outside = "! -i lo"
        if self._targets:
            yield from self._to_queues(version, pairs, direct)
        else:
            outside += f" -m mark ! --mark {_EITHER_MARK}"
            yield f"-m mark --mark {_RETURNED_MARK} {_UNTRACKED}"
        origins = [origin for origin in config.origins if origin.version == version]
        destinations = [_LOCAL, *(f"-d {origin}" for origin in origins)]
        for service in config.protect:
            groups = _BROADCAST_AND_MULTICAST[version] if service.name == "udp" else ()
            for destination in (*destinations, *groups):
                yield f"{outside} -p {service.name} --dport {service.port} {destination} -j DROP"
        if not self._targets:
            yield f"-m mark --mark {_EITHER_MARK} -j MARK --set-mark 0"
        for origin in origins:
            yield from self._from_routed_origin(origin, direct)
        if version == 6:
            # A first fragment that has only extension headers hides its port from the rules above,
            # and the kernel would reassemble the packet after them. RFC 7112 lets us drop it.
            yield from (f"-p {protocol} -j RETURN" for protocol in _UPPER_LAYERS)
            for destination in (*destinations, *_BROADCAST_AND_MULTICAST[version]):
                yield f"! -i lo -m frag --fragfirst {destination} -j DROP"

    def _to_queues(
        self, version: int, pairs: Collection[PortPair], direct: list[Address]
    ) -> Iterator[str]:
        """Yields the NFQUEUE engine's rules for the TUN device, tunnel packets and strays."""
        tunnel, strays, _ = self._targets
        mboxes = [mbox for mbox in self._config.mboxes if mbox.version == version]
        # A direct mbox's replies are tracked, so its requests must be tracked too.
        yield from (f"-i {tun.DEVICE} -s {mbox} -j RETURN" for mbox in mboxes if mbox in direct)
        yield f"-i {tun.DEVICE} {_UNTRACKED}"
        yield f"-i {tun.DEVICE} -j RETURN"
        # Do not track a packet with the RETURN flag, since its inner source may be forged. The
        # inner packet stays untracked when it replaces the outer one. The u32 match reads the four
        # bytes that end with the capability's flags.
        word_at = ip.HEADER_BYTES[version] + ip.UDP_HEADER_BYTES + FLAGS_AT - 3
        has_return_flag = f"-m u32 --u32 {word_at}&{RETURN}={RETURN}"
        for ports in pairs if mboxes else ():
            yield f"{port_pair(*ports)} {has_return_flag} {_LOCAL} {_UNTRACKED}"
            yield f"{port_pair(*ports)} {_LOCAL} {tunnel}"
        # Queue a few datagrams of a keepalive's size on other ports, to notice an mbox that has
        # another key. Ports derive from the key, so that mbox's packets miss the rules above.
        unprotected_ports = [
            f"! --dport {service.port}" for service in self._config.protect if service.name == "udp"
        ]
        port_matches = "".join(f" -m udp {match}" for match in unprotected_ports)
        size_bytes = overhead_bytes(version)
        keepalive = f"-p udp{port_matches} -m length --length {size_bytes} -m limit --limit 5/s"
        yield from (f"-s {mbox} {_LOCAL} {keepalive} {strays} --queue-bypass" for mbox in mboxes)

    def _from_routed_origin(self, origin: Address, direct: list[Address]) -> Iterator[str]:
        """Yields the rules for what we route from an origin on another machine.

        Its replies, fragments and ICMP errors must not go straight to a client, since they would
        reveal the origin's address.
        """
        version = origin.version
        # rpfilter excludes packets that forge the origin's address, and arrive on another device.
        forwarded = "! -i lo -m rpfilter -m addrtype ! --dst-type LOCAL"
        yield from self._replies(version, f"{forwarded} -s {origin}", direct)
        if not self._targets:
            return
        yield f"{forwarded} -s {origin} {'-f' if version == 4 else '-m frag'} -j DROP"
        # The offset of the destination address in the IP header that an ICMP error quotes.
        at = 2 * ip.HEADER_BYTES[version] + 8 - len(origin.packed)
        words = range(0, len(origin.packed), 4)
        quoted = "&&".join(f"{at + n}=0x{origin.packed[n : n + 4].hex()}" for n in words)
        for match in icmp_errors(version):
            yield f"{forwarded} {match} -m u32 --u32 {quoted} {self._targets[2]} --queue-bypass"

    def _outbound(
        self, version: int, pairs: Collection[PortPair], direct: list[Address]
    ) -> Iterator[str]:
        """Yields the OUTPUT rules, for the replies and ICMP errors of this machine itself."""
        yield "-o lo -j RETURN"
        if self._targets and any(mbox.version == version for mbox in self._config.mboxes):
            yield from (f"{port_pair(ports.chm, ports.mbox)} -j RETURN" for ports in pairs)
        yield from self._replies(version, "", direct)
        for match in icmp_errors(version) if self._targets else ():
            yield f"{match} {self._targets[2]} --queue-bypass"

    def _drop_uncovered_replies(self, covered: Sequence[str]) -> Iterator[str]:
        """With eBPF, yields rules that drop replies on the devices that have no program.

        Nothing would tunnel those replies, so they would reveal the victim's address.
        """
        if not self._targets:
            yield from (f"-o {device} -j RETURN" for device in covered)
            for service in self._config.protect:
                yield f"-p {service.name} --sport {service.port} -j DROP"

    def _replies(self, version: int, match: str, direct: list[Address]) -> Iterator[str]:
        """Yields the rules for protected services' replies that also fit `match`.

        Replies to a direct mbox pass untouched. The others go to the reply queue, or with eBPF are
        only exempted from connection tracking.
        """
        yield from (f"{match} -d {mbox} -j RETURN" for mbox in direct if mbox.version == version)
        target = self._targets[2] if self._targets else _UNTRACKED
        for service in self._config.protect:
            yield f"{match} -p {service.name} --sport {service.port} {target}"
