"""One CHM as the mbox's engine sees it: its tunnel, its rules, and what to tell the operator."""

import random
import secrets
import socket
from collections.abc import Iterator
from ipaddress import ip_address

import structlog

from mpproxy.config.mbox import Senders
from mpproxy.config.site import Site
from mpproxy.core import ip
from mpproxy.core.capability import overhead_bytes
from mpproxy.core.keys import TunnelKeys
from mpproxy.core.mbox_end import MboxEnd
from mpproxy.core.paced import PacedPolicer
from mpproxy.core.paper import PaperPolicer, Unpoliced
from mpproxy.core.path import PathCheck
from mpproxy.core.policer import Policer
from mpproxy.core.senders import Address
from mpproxy.core.table import SenderTable
from mpproxy.core.units import MBIT, SECOND
from mpproxy.core.verdicts import Refusal
from mpproxy.packets.errors import SetupError

_TCP_HEADER_BYTES = 20
_IP_MTU, _IPV6_MTU = 14, 24  # Socket options that Python does not name.
_OUR_OWN = "-m addrtype --src-type LOCAL"
_REPORT_GAP_NS = 5 * SECOND
_WRONG_KEY_MEMORY_NS = 3 * SECOND  # A CHM with another key says so once a second.


class Link:
    def __init__(
        self, sites: dict[int, Site], senders: Senders, table: SenderTable, now_ns: int
    ) -> None:
        first = next(iter(sites.values()))  # They all agree on what concerns the link.
        assert first.tunnel
        self.sites = sites
        self.origins = {origin.endpoint for site in sites.values() for origin in site.origin}
        self.chm = first.chm
        keys = TunnelKeys(first.tunnel.key_file.value)
        source, route_mtu = _route_to(self.chm)
        outer = ip.Flow(source.packed, self.chm.packed, ip.UDP, keys.mbox_port, keys.chm_port)
        self._mtu = self._full_mtu = min(first.tunnel.mtu, route_mtu)
        self.end = MboxEnd(
            _policer(sites, senders, table),
            keys,
            outer,
            PathCheck(self._mtu, now_ns),
            secrets.randbits(32),
        )
        self._log = structlog.get_logger().bind(chm=str(self.chm))
        self._trouble: str | None = None
        self._wrong_keys = self._wrong_key_until_ns = 0
        self._report_due_ns = now_ns + _REPORT_GAP_NS
        self._reported = self.end.counts.copy()

    def rules(self, packets: int, feedback: int) -> Iterator[tuple[int, str, str, str]]:
        """Firewall rules, given the numbers of the two queues."""
        version, outer = self.chm.version, self.end.outer
        mss = self._mtu - overhead_bytes(version) - ip.HEADER_BYTES[version] - _TCP_HEADER_BYTES
        back = f"-s {self.chm} -p udp --sport {outer.destination_port} --dport {outer.source_port}"
        forth = f"-d {self.chm} -p udp --sport {outer.source_port} --dport {outer.destination_port}"
        yield version, "raw", "PREROUTING", f"{back} -j NFQUEUE --queue-num {feedback}"
        yield version, "mangle", "POSTROUTING", f"{forth} -j RETURN"
        for origin in self.origins:
            clamp = f"--tcp-flags SYN SYN -j TCPMSS --set-mss {mss}"
            yield (
                version,
                "mangle",
                "INPUT",
                f"-s {origin.host} -p tcp --sport {origin.port} {clamp}",
            )
            # No origin calls us from its own port, and a forged call would draw an answer.
            yield (
                version,
                "raw",
                "PREROUTING",
                f"-s {origin.host} -p tcp --sport {origin.port} --syn -j DROP",
            )
            for protocol in ("tcp", "udp"):
                match = f"-d {origin.host} -p {protocol} --dport {origin.port} {_OUR_OWN}"
                yield version, "mangle", "POSTROUTING", f"{match} -j NFQUEUE --queue-num {packets}"

    def mtu_changed(self) -> bool:
        """Takes up the path's MTU if that has changed; the rules must then be applied again."""
        if self.end.path.mtu == self._mtu:
            return False
        self._mtu = self.end.path.mtu
        if self._mtu == self._full_mtu:
            self._log.info("path MTU is large enough again", mtu=self._mtu)
        else:
            self._log.warning(
                "path MTU is too small: full packets do not reach the CHM",
                expected_mtu=self._full_mtu,
                working_mtu=self._mtu,
                remedy=f"new connections now fit; set tunnel.mtu to {self._mtu}, or mend the path",
            )
        return True

    def report(self, now_ns: int) -> None:
        """Logs changes of state, and counts at intervals. Never a line for a packet."""
        if self.end.counts[Refusal.WRONG_KEY] > self._wrong_keys:
            self._wrong_keys = self.end.counts[Refusal.WRONG_KEY]
            self._wrong_key_until_ns = now_ns + _WRONG_KEY_MEMORY_NS
        if not self.end.path.is_silent(now_ns):
            if self._trouble:
                self._trouble = None
                self._log.info("the CHM answers again")
        elif now_ns < self._wrong_key_until_ns:
            self._complain(
                "wrong key: the CHM answers, but with another key",
                "give tunnel.key_file and the CHM's key_file the same contents",
            )
        else:
            outer = self.end.outer
            self._complain(
                "the CHM is silent: no feedback comes back",
                f"check that it runs, lists {ip_address(outer.source)} under mboxes, has the same "
                f"key and time, and that UDP passes from port {outer.source_port} to "
                f"{outer.destination_port} and back",
            )
        if now_ns >= self._report_due_ns:
            self._report_due_ns = now_ns + _REPORT_GAP_NS
            self._report_counts()

    def _complain(self, trouble: str, remedy: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            self._log.error(trouble, remedy=remedy)

    def _report_counts(self) -> None:
        policer, counts = self.end.policer, self.end.counts
        if new := counts - self._reported:
            self._reported = counts.copy()
            ceiling = policer.ceiling
            self._log.info(
                "packets",
                capacity_mbit=round(ceiling / MBIT, 2) if ceiling else None,
                slr=round(policer.ctable.slr, 3),
                **{str(reason): count for reason, count in new.items()},
            )


def _policer(sites: dict[int, Site], senders: Senders, table: SenderTable) -> Policer:
    first = next(iter(sites.values()))
    policies = {
        number: site.allotment(senders.ipv6_estate_shares) for number, site in sites.items()
    }
    parameters = first.parameters.for_core()
    if "packets" not in first.police:
        return Unpoliced(table, policies, parameters)
    if first.profile == "paper":
        return PaperPolicer(table, policies, parameters)
    return PacedPolicer(table, policies, parameters, random.Random().random)


def _route_to(chm: Address) -> tuple[Address, int]:
    """The source address and the MTU that the kernel has for this destination."""
    family, level, option = (
        (socket.AF_INET, socket.IPPROTO_IP, _IP_MTU)
        if chm.version == 4
        else (socket.AF_INET6, socket.IPPROTO_IPV6, _IPV6_MTU)
    )
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect((str(chm), 1))  # Sends nothing.
            return ip_address(probe.getsockname()[0]), probe.getsockopt(level, option)
    except OSError as error:
        raise SetupError(f"no route to the CHM at {chm}: {error.strerror}; add one") from None
