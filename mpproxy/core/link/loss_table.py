"""The paper's cTable, which measures the short-term loss rate (SLR) of all traffic to a victim."""

from mpproxy.core.link.capability import Capability
from mpproxy.core.link.parameters import Parameters


class LossTable:
    """Collects a batch of distinct capabilities, waits for feedback, and counts the missing.

    The paper's table takes only senders' samples and closes a batch only when it is full, so its
    SLR freezes when every packet is being dropped. With `closes_on_timeout`, the table also takes
    probes, and also closes a batch after a timeout.
    """

    def __init__(self, parameters: Parameters, *, closes_on_timeout: bool) -> None:
        self._size = parameters.slr_batch
        self._wait_ns = parameters.feedback_wait_ns
        self._lively = closes_on_timeout
        self._returned: dict[Capability, bool] = {}
        self._first_ns = 0
        self._closed_ns: int | None = None  # When the batch closed: the paper's T_slr.
        self.slr = 0.0

    def add(self, capability: Capability, now_ns: int) -> None:
        """Adds a capability that has just been sent, unless the batch is closed."""
        if self._closed_ns is not None or not (capability.serial or self._lively):
            return
        if not self._returned:
            self._first_ns = now_ns
        self._returned[capability] = False
        if len(self._returned) == self._size:
            self._closed_ns = now_ns

    def confirm(self, capability: Capability) -> None:
        """Records that the CHM has returned this capability."""
        if capability in self._returned:
            self._returned[capability] = True

    def tick(self, now_ns: int) -> None:
        """Closes an overdue batch, or updates `slr` once a closed batch's feedback is due."""
        if self._closed_ns is None:
            overdue = self._returned and now_ns - self._first_ns > self._wait_ns
            if overdue and self._lively:
                self._closed_ns = now_ns
        elif now_ns - self._closed_ns > self._wait_ns:
            self.slr = 1 - sum(self._returned.values()) / len(self._returned)
            self._returned.clear()
            self._closed_ns = None
