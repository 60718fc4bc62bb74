"""The CHM's firewall rules. All are in the raw table, before connection tracking."""

from collections.abc import Collection, Iterator
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from mpproxy.config.chm import ChmConfig
from mpproxy.core import ip
from mpproxy.core.capability import FLAGS_AT, RETURN, overhead_bytes
from mpproxy.core.keys import Ports
from mpproxy.packets import tun
from mpproxy.packets.firewall import Rules, by_version, icmp_errors, port_pair

_LOCAL = "-m addrtype --dst-type LOCAL"
# A socket on every address also hears these.
_GROUPS = {4: ("-m addrtype --dst-type BROADCAST,MULTICAST",), 6: ("-d ff00::/8",)}
_UPPER_LAYERS = (6, 17, 58, 50, 47, 4, 41, 132)  # TCP, UDP, ICMP, ESP, GRE, IP in IP, SCTP.


class QueueNumbers(NamedTuple):
    tunnel: int
    strays: int
    replies: int


class ChmRules:
    def __init__(self, config: ChmConfig, queues: QueueNumbers) -> None:
        self._config, self._queues = config, queues

    def all(self, pairs: Collection[Ports], returning: Collection[bytes]) -> Rules:
        # Both versions, even for mboxes on IPv4 alone: a port that is open over IPv6 is open.
        versions = (4, 6) if Path("/proc/net/if_inet6").exists() else (4,)
        direct = [mbox for mbox in self._config.mboxes if mbox.packed not in returning]
        return by_version(
            (version, "raw", hook, rule)
            for version in versions
            for hook, rules in (
                ("PREROUTING", self._inbound(version, pairs, {m.packed for m in direct})),
                ("OUTPUT", self._outbound(version, pairs, {m.packed for m in direct})),
            )
            for rule in rules
        )

    def _inbound(
        self, version: int, pairs: Collection[Ports], direct: Collection[bytes]
    ) -> Iterator[str]:
        config, queues = self._config, self._queues
        yield f"-i {tun.DEVICE} -j CT --notrack"
        yield f"-i {tun.DEVICE} -j RETURN"
        # The inner packet keeps what is set on the outer one, and its source may be forged.
        word_at = ip.HEADER_BYTES[version] + ip.UDP_HEADER_BYTES + FLAGS_AT - 3
        returns = f"-m u32 --u32 {word_at}&{RETURN}={RETURN}"
        for ports in pairs if any(mbox.version == version for mbox in config.mboxes) else ():
            yield f"{port_pair(*ports)} {returns} {_LOCAL} -j CT --notrack"
            yield f"{port_pair(*ports)} {_LOCAL} -j NFQUEUE --queue-num {queues.tunnel}"
        origins = [origin for origin in config.origins if origin.version == version]
        targets = [_LOCAL, *(f"-d {origin}" for origin in origins)]
        for service in config.protect:
            for target in (*targets, *(_GROUPS[version] if service.name == "udp" else ())):
                yield f"! -i lo -p {service.name} --dport {service.port} {target} -j DROP"
        # A glance at a few datagrams of a hello's size, to notice an mbox that has another key.
        hello = f"-p udp -m length --length {overhead_bytes(version)} -m limit --limit 5/s"
        for mbox in config.mboxes:
            if mbox.version == version:
                glance = f"-j NFQUEUE --queue-num {queues.strays} --queue-bypass"
                yield f"-s {mbox} {_LOCAL} {hello} {glance}"
        for origin in origins:  # One that we route to. A forger's packet comes from another side.
            routed = f"! -i lo -s {origin} -m rpfilter -m addrtype ! --dst-type LOCAL"
            yield from self._replies(version, routed, direct)
        if version == 6:
            # A first fragment of extension headers alone hides its port from the rules above, and
            # the kernel would put it together after them. RFC 7112 lets us drop it.
            yield from (f"-p {protocol} -j RETURN" for protocol in _UPPER_LAYERS)
            for target in (*targets, *_GROUPS[version]):
                yield f"! -i lo -m frag --fragfirst {target} -j DROP"

    def _outbound(
        self, version: int, pairs: Collection[Ports], direct: Collection[bytes]
    ) -> Iterator[str]:
        yield "-o lo -j RETURN"
        if any(mbox.version == version for mbox in self._config.mboxes):
            yield from (f"{port_pair(ports.chm, ports.mbox)} -j RETURN" for ports in pairs)
        yield from self._replies(version, "", direct)

    def _replies(self, version: int, whose: str, direct: Collection[bytes]) -> Iterator[str]:
        for mbox in sorted(map(ip_address, direct), key=int):
            if mbox.version == version:
                yield f"{whose} -d {mbox} -j RETURN"
        queue = f"-j NFQUEUE --queue-num {self._queues.replies}"
        for service in self._config.protect:
            yield f"{whose} -p {service.name} --sport {service.port} {queue}"
        for match in icmp_errors(version):
            yield f"{whose} {match} {queue} --queue-bypass"
