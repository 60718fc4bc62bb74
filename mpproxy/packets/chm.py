"""The CHM's engine on NFQUEUE: lets in what carries a capability, and returns the capability."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import structlog

from mpproxy.config.chm import ChmConfig
from mpproxy.core.capability import overhead_bytes
from mpproxy.core.chm_end import BATCH_NS, ChmEnd, Protection
from mpproxy.core.keys import TunnelKeys
from mpproxy.core.units import SECOND
from mpproxy.core.verdicts import Refusal
from mpproxy.packets.firewall import Firewall, by_version
from mpproxy.packets.nfqueue import Loop, Queue, RawSender, take_machine, unix_offset_ns
from mpproxy.packets.ssh import refuse_ssh_ports

_REPORT_GAP_NS = 5 * SECOND
_CAUSES = {
    Refusal.WRONG_KEY: (
        "wrong key: a listed mbox has another key",
        "give key_file and the mbox's tunnel.key_file the same contents",
    ),
    Refusal.STALE: (
        "stale capabilities: the clocks differ, or packets are being replayed",
        "synchronise both machines with NTP",
    ),
    Refusal.UNKNOWN_MBOX: (
        "tunnel packets from an address that is not listed",
        "if that is your mbox, add its address to mboxes",
    ),
    Refusal.UNPROTECTED: (
        "an mbox sends to a service that is not protected here",
        "add the origin's port to protect, and its address to origins if that is not the CHM's",
    ),
}

# A socket on every address also hears these.
_GROUPS = {4: ("-m addrtype --dst-type BROADCAST,MULTICAST",), 6: ("-d ff00::/8",)}
_UPPER_LAYERS = (6, 17, 58, 50, 47, 4, 41, 132)  # TCP, UDP, ICMP, ESP, GRE, IP in IP, SCTP.

_log = structlog.get_logger()


def run_chm(config: ChmConfig) -> None:
    """Runs until SIGTERM or SIGINT, and leaves the kernel as it found it."""
    with ExitStack() as stack:
        _Engine(stack, config).run()


class _Engine:
    def __init__(self, stack: ExitStack, config: ChmConfig) -> None:
        self._loop = Loop(self._between_packets)
        take_machine(stack, "chm")
        refuse_ssh_ports({s.port for s in config.protect if s.name == "tcp"})
        self._config = config
        self._keys = TunnelKeys(config.key_file.value)
        protection = Protection(
            mboxes={address.packed for address in config.mboxes},
            services={(service.protocol, service.port) for service in config.protect},
            addresses={address.packed for address in config.origins},
            max_age_ns=config.max_age,
        )
        self._end = ChmEnd(self._keys, protection, run=secrets.randbits(32))
        self._reported = self._end.refused.copy()
        self._report_due_ns = 0
        self._sender = RawSender(stack)
        self._tunnel = Queue(stack, self._on_tunnel_packet)
        self._strays = Queue(stack, self._on_stray)
        self._firewall = Firewall("chm")
        stack.callback(self._firewall.remove)
        self._firewall.apply(
            by_version((v, "raw", "PREROUTING", r) for v in _versions() for r in self._rules(v))
        )

    def run(self) -> None:
        _log.info("chm ready", protect=[str(service) for service in self._config.protect])
        self._loop.run([self._tunnel, self._strays])

    def _rules(self, version: int) -> Iterator[str]:
        config, keys, local = self._config, self._keys, "-m addrtype --dst-type LOCAL"
        ports = f"--sport {keys.mbox_port} --dport {keys.chm_port}"
        yield f"-p udp {ports} {local} -j NFQUEUE --queue-num {self._tunnel.number}"
        origins = [f"-d {origin}" for origin in config.origins if origin.version == version]
        for service in config.protect:
            for target in (local, *origins, *(_GROUPS[version] if service.name == "udp" else ())):
                yield f"! -i lo -p {service.name} --dport {service.port} {target} -j DROP"
        # A glance at a few datagrams of a hello's size, to notice an mbox that has another key.
        hello = f"-p udp -m length --length {overhead_bytes(version)} -m limit --limit 5/s"
        for mbox in config.mboxes:
            if mbox.version == version:
                glance = f"-j NFQUEUE --queue-num {self._strays.number} --queue-bypass"
                yield f"-s {mbox} {local} {hello} {glance}"
        if version == 6:
            # A first fragment of extension headers alone hides its port from the rules above, and
            # the kernel would put it together after them. RFC 7112 lets us drop it.
            yield from (f"-p {protocol} -j RETURN" for protocol in _UPPER_LAYERS)
            for target in (local, *origins, *_GROUPS[version]):
                yield f"! -i lo -m frag --fragfirst {target} -j DROP"

    def _on_tunnel_packet(self, queued: Any) -> None:
        if inner := self._end.receive(queued.get_payload(), self._loop.now_ns()):
            queued.set_payload(inner)
            queued.accept()
        else:
            queued.drop()
        self._send_feedback()

    def _on_stray(self, queued: Any) -> None:
        if self._end.notice_wrong_key(queued.get_payload(), time.monotonic_ns()):
            queued.drop()
        else:
            queued.accept()

    def _send_feedback(self) -> None:
        while self._end.outbox:
            self._sender.send(self._end.outbox.pop(0))

    def _between_packets(self, now_ns: int) -> int:
        self._end.unix_offset_ns = unix_offset_ns()
        self._end.tick(now_ns)
        self._send_feedback()
        if now_ns >= self._report_due_ns:
            self._report(now_ns)
        return now_ns + BATCH_NS // 2

    def _report(self, now_ns: int) -> None:
        """Hostile traffic is counted, and the counts are logged at intervals."""
        if new := self._end.refused - self._reported:
            self._reported = self._end.refused.copy()
            self._report_due_ns = now_ns + _REPORT_GAP_NS
            _log.warning("packets refused", **{str(reason): count for reason, count in new.items()})
            for reason in new.keys() & _CAUSES.keys():
                cause, remedy = _CAUSES[reason]
                _log.error(cause, remedy=remedy)


def _versions() -> tuple[int, ...]:
    """Both, even for mboxes on IPv4 alone: a port that is open over IPv6 is not protected."""
    return (4, 6) if Path("/proc/net/if_inet6").exists() else (4,)
