"""The CHM's packet step in Python, on NFQUEUE."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from pyroute2 import IPRoute

from mpproxy.dataplane.bpf import hooks
from mpproxy.dataplane.chm.engine import ChmEngine
from mpproxy.dataplane.linux.nfqueue import Nfqueue, may_replace
from mpproxy.dataplane.linux.tun import Tun


class NfqueueChm(ChmEngine):
    def _take_packets(self, stack: ExitStack) -> Sequence[Nfqueue]:
        self._tun = Tun(stack)
        queues = [
            Nfqueue(stack, f) for f in (self._on_tunnel_packet, self._on_stray, self._on_reply)
        ]
        with IPRoute(groups=0) as netlink:
            hooks.detach_all(netlink, "chm")
        return queues

    def _on_tunnel_packet(self, queued: Any) -> None:
        packet = queued.get_payload()
        inner = self._decap.receive(packet, self._loop.now_ns())
        self._sender.empty(self._decap.outbox)
        if len(self._decap.returning) != self._returning:
            self._apply_rules()
            self._background.wait()  # Before the origin can answer.
        if inner and may_replace(packet, inner):
            queued.set_payload(inner)
            queued.accept()
            return
        queued.drop()
        if inner:
            self._tun.deliver(inner)

    def _on_reply(self, queued: Any) -> None:
        if self._decap.take_reply(queued.get_payload(), self._loop.now_ns()):
            queued.drop()
            self._sender.empty(self._decap.outbox)
        else:
            queued.accept()

    def _on_stray(self, queued: Any) -> None:
        if self._decap.notice_wrong_key(queued.get_payload(), time.monotonic_ns()):
            queued.drop()
        else:
            queued.accept()
