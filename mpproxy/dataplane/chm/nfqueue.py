"""The CHM's datapath in Python, on NFQUEUE."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from mpproxy.dataplane.bpf import hooks
from mpproxy.dataplane.chm.engine import ChmEngine
from mpproxy.dataplane.linux.nfqueue import Nfqueue, may_replace
from mpproxy.dataplane.linux.tun import Tun


class NfqueueChm(ChmEngine):
    """Handles three queues: tunnel packets, strays, and the protected services' replies.

    A stray comes from an mbox's address on the wrong ports. It may be the keepalive of an mbox that
    has another key.
    """

    def _start_datapath(self, stack: ExitStack) -> Sequence[Nfqueue]:
        self._tun = Tun(stack)
        queues = [
            Nfqueue(stack, f) for f in (self._on_tunnel_packet, self._on_stray, self._on_reply)
        ]
        hooks.detach_all(self._netlink, "chm")  # A killed eBPF engine may have left its programs.
        return queues

    def _on_tunnel_packet(self, queued: Any) -> None:
        packet = queued.get_payload()
        inner = self._decap.receive(packet, self._loop.now_ns())
        self._sender.flush(self._decap.outbox)
        if len(self._decap.returning) != self._returning_count:
            self._apply_rules()
            self._background.wait()  # The rules must be in force before the origin replies.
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
            self._sender.flush(self._decap.outbox)
        else:
            queued.accept()

    def _on_stray(self, queued: Any) -> None:
        if self._decap.notice_wrong_key(queued.get_payload(), time.monotonic_ns()):
            queued.drop()
        else:
            queued.accept()
