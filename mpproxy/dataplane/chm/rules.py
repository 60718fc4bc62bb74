"""The CHM's firewall rules. All are in the raw table, before connection tracking."""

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
# A socket on every address also hears these.
_GROUPS = {4: ("-m addrtype --dst-type BROADCAST,MULTICAST",), 6: ("-d ff00::/8",)}
_UPPER_LAYERS = (6, 17, 58, 50, 47, 4, 41, 132)  # TCP, UDP, ICMP, ESP, GRE, IP in IP, SCTP.
# What the eBPF engine leaves on a packet that has come out of the tunnel. See kernel/chm.bpf.c.
_RETURNED_MARK, _EITHER_MARK = "0x4d500002", "0x4d500000/0xfffffffc"


class ChmRules:
    def __init__(self, config: ChmConfig, queues: Sequence[Nfqueue]) -> None:
        """The queues are for the tunnel, for strays and for replies. With eBPF there are none."""
        self._config, self._targets = config, [queue.target for queue in queues]

    def all(
        self, pairs: Collection[PortPair], returning: Collection[bytes], covered: Sequence[str]
    ) -> Rules:
        # Both versions, even for mboxes on IPv4 alone: a port that is open over IPv6 is open.
        versions = (4, 6) if Path("/proc/net/if_inet6").exists() else (4,)
        direct = [mbox for mbox in self._config.mboxes if mbox.packed not in returning]
        return by_version(
            (version, "raw", hook, rule)
            for version in versions
            for hook, rules in (
                ("PREROUTING", self._inbound(version, pairs, direct)),
                ("OUTPUT", (*self._outbound(version, pairs, direct), *self._fence(covered))),
            )
            for rule in rules
        )

    def _inbound(
        self, version: int, pairs: Collection[PortPair], direct: list[Address]
    ) -> Iterator[str]:
        config, outside = self._config, "! -i lo"
        if self._targets:
            yield from self._to_queues(version, pairs, direct)
        else:
            outside += f" -m mark ! --mark {_EITHER_MARK}"
            yield f"-m mark --mark {_RETURNED_MARK} {_UNTRACKED}"
        origins = [origin for origin in config.origins if origin.version == version]
        targets = [_LOCAL, *(f"-d {origin}" for origin in origins)]
        for service in config.protect:
            for target in (*targets, *(_GROUPS[version] if service.name == "udp" else ())):
                yield f"{outside} -p {service.name} --dport {service.port} {target} -j DROP"
        if not self._targets:
            yield f"-m mark --mark {_EITHER_MARK} -j MARK --set-mark 0"
        for origin in origins:
            yield from self._from_routed(origin, direct)
        if version == 6:
            # A first fragment of extension headers alone hides its port from the rules above, and
            # the kernel would put it together after them. RFC 7112 lets us drop it.
            yield from (f"-p {protocol} -j RETURN" for protocol in _UPPER_LAYERS)
            for target in (*targets, *_GROUPS[version]):
                yield f"! -i lo -m frag --fragfirst {target} -j DROP"

    def _to_queues(
        self, version: int, pairs: Collection[PortPair], direct: list[Address]
    ) -> Iterator[str]:
        tunnel, strays, _ = self._targets
        mboxes = [mbox for mbox in self._config.mboxes if mbox.version == version]
        # A connection whose replies go straight back is tracked both ways.
        yield from (f"-i {tun.DEVICE} -s {mbox} -j RETURN" for mbox in mboxes if mbox in direct)
        yield f"-i {tun.DEVICE} {_UNTRACKED}"
        yield f"-i {tun.DEVICE} -j RETURN"
        # The inner packet keeps what is set on the outer one, and its source may be forged.
        word_at = ip.HEADER_BYTES[version] + ip.UDP_HEADER_BYTES + FLAGS_AT - 3
        returns = f"-m u32 --u32 {word_at}&{RETURN}={RETURN}"
        for ports in pairs if mboxes else ():
            yield f"{port_pair(*ports)} {returns} {_LOCAL} {_UNTRACKED}"
            yield f"{port_pair(*ports)} {_LOCAL} {tunnel}"
        # A glance at a few datagrams of a hello's size, to notice an mbox that has another key.
        ours = [
            f"! --dport {service.port}" for service in self._config.protect if service.name == "udp"
        ]
        others = "".join(f" -m udp {match}" for match in ours)
        hello = f"-p udp{others} -m length --length {overhead_bytes(version)} -m limit --limit 5/s"
        yield from (f"-s {mbox} {_LOCAL} {hello} {strays} --queue-bypass" for mbox in mboxes)

    def _from_routed(self, origin: Address, direct: list[Address]) -> Iterator[str]:
        """What must not go straight to a client, since it has the origin's address in it."""
        version = origin.version
        # A forger's packet comes from another side.
        onward = "! -i lo -m rpfilter -m addrtype ! --dst-type LOCAL"
        yield from self._replies(version, f"{onward} -s {origin}", direct)
        if not self._targets:
            return
        yield f"{onward} -s {origin} {'-f' if version == 4 else '-m frag'} -j DROP"
        at = 2 * ip.HEADER_BYTES[version] + 8 - len(origin.packed)  # In a router's quote.
        words = range(0, len(origin.packed), 4)
        quotes = "&&".join(f"{at + n}=0x{origin.packed[n : n + 4].hex()}" for n in words)
        for match in icmp_errors(version):
            yield f"{onward} {match} -m u32 --u32 {quotes} {self._targets[2]} --queue-bypass"

    def _outbound(
        self, version: int, pairs: Collection[PortPair], direct: list[Address]
    ) -> Iterator[str]:
        yield "-o lo -j RETURN"
        if self._targets and any(mbox.version == version for mbox in self._config.mboxes):
            yield from (f"{port_pair(ports.chm, ports.mbox)} -j RETURN" for ports in pairs)
        yield from self._replies(version, "", direct)
        for match in icmp_errors(version) if self._targets else ():
            yield f"{match} {self._targets[2]} --queue-bypass"

    def _fence(self, covered: Sequence[str]) -> Iterator[str]:
        """On a device with no program, a reply would go straight out, with our address."""
        if not self._targets:
            yield from (f"-o {device} -j RETURN" for device in covered)
            for service in self._config.protect:
                yield f"-p {service.name} --sport {service.port} -j DROP"

    def _replies(self, version: int, whose: str, direct: list[Address]) -> Iterator[str]:
        yield from (f"{whose} -d {mbox} -j RETURN" for mbox in direct if mbox.version == version)
        target = self._targets[2] if self._targets else _UNTRACKED
        for service in self._config.protect:
            yield f"{whose} -p {service.name} --sport {service.port} {target}"
