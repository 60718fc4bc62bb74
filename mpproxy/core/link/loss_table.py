"""The cTable, which gives the short-term loss rate (SLR) of all traffic to one victim."""

from mpproxy.core.link.capability import Capability
from mpproxy.core.link.parameters import Parameters


class LossTable:
    """Fills with a batch of distinct capabilities, waits for them, and counts the missing.

    The paper's takes only senders' samples and waits until it is full, so its SLR freezes when
    every packet is being dropped. A `lively` one also takes probes, and closes on a timeout.
    """

    def __init__(self, parameters: Parameters, *, lively: bool) -> None:
        self._size = parameters.slr_batch
        self._wait_ns = parameters.feedback_wait_ns
        self._lively = lively
        self._returned: dict[Capability, bool] = {}
        self._first_ns = 0
        self._closed_ns: int | None = None  # T_slr
        self.slr = 0.0

    def add(self, capability: Capability, now_ns: int) -> None:
        if self._closed_ns is not None or not (capability.serial or self._lively):
            return
        if not self._returned:
            self._first_ns = now_ns
        self._returned[capability] = False
        if len(self._returned) == self._size:
            self._closed_ns = now_ns

    def confirm(self, capability: Capability) -> None:
        if capability in self._returned:
            self._returned[capability] = True

    def tick(self, now_ns: int) -> None:
        if self._closed_ns is None:
            overdue = self._returned and now_ns - self._first_ns > self._wait_ns
            if overdue and self._lively:
                self._closed_ns = now_ns
        elif now_ns - self._closed_ns > self._wait_ns:
            self.slr = 1 - sum(self._returned.values()) / len(self._returned)
            self._returned.clear()
            self._closed_ns = None
