"""A sender's TCP flows, each with endless data: CUBIC with selective acknowledgements."""

from collections import deque

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.link import upload_pacing
from mpproxy.core.link.policer import FULL_PACKET_BYTES
from mpproxy.core.senders.table import PACED
from mpproxy.lab.simulator.clock import Clock
from mpproxy.lab.simulator.network import SimulatedMbox
from mpproxy.lab.testbed.addresses import PAYLOAD_BYTES

# As in Linux.
_FIRST_WINDOW = 10
_BETA = 0.7
_C = 0.4
_RENO_STEP = 3 * (1 - _BETA) / (1 + _BETA)
_LEAST_MARGIN_NS = 200 * MS
_FIRST_RTO_NS = SECOND
_LONGEST_RTO_NS = 120 * SECOND
_READ_BYTES = 64 * 1024
_UNSENT_PACKETS = 12


class Host:
    """One simulated sender, with its row at one mbox."""

    __slots__ = ("clock", "delivered", "mbox", "row", "size_bytes")

    def __init__(
        self, clock: Clock, mbox: SimulatedMbox, address: int, size_bytes: int = FULL_PACKET_BYTES
    ) -> None:
        self.clock = clock
        self.mbox = mbox
        self.size_bytes = size_bytes
        self.row = mbox.enrol(address)
        self.delivered = 0


class TcpFlow:
    """What is lost is sent again as a new packet, so every arrival counts as goodput."""

    __slots__ = (
        "_acked_ns",
        "_age_s",
        "_due_ns",
        "_has_timed_out",
        "_host",
        "_in_flight",
        "_next",
        "_peak",
        "_recover",
        "_reno",
        "_rto_ns",
        "_smooth_ns",
        "_spread_ns",
        "_threshold",
        "_timer_ns",
        "_window",
        "unsent",
    )

    def __init__(self, host: Host) -> None:
        self._host = host
        self.unsent = float("inf")  # Packets that the application has written.
        self._window = float(_FIRST_WINDOW)
        self._threshold = float("inf")
        self._in_flight: deque[int] = deque()  # Send times, up to packet `_next - 1`.
        self._next = self._recover = 0
        self._rto_ns = _FIRST_RTO_NS
        self._has_timed_out = False
        self._smooth_ns = self._spread_ns = self._due_ns = self._timer_ns = self._acked_ns = 0
        self._peak = self._reno = self._age_s = 0.0

    def push(self) -> None:
        host = self._host
        in_flight = self._in_flight
        if not in_flight:
            self._arm()
        while len(in_flight) + 1 <= self._window and self.unsent >= 1:
            in_flight.append(host.clock.now_ns)
            self._next += 1
            self.unsent -= 1
            host.mbox.send(host, host.row, self._on_ack, self._next - 1)

    def _on_ack(self, number: int) -> None:
        in_flight = self._in_flight
        if (lost := number - self._next + len(in_flight)) < 0:
            self.unsent -= 1  # A packet that was counted as lost has arrived after all.
            return
        is_limited = 2 * len(in_flight) >= self._window
        for _ in range(lost):  # The path keeps order.
            in_flight.popleft()
        self.unsent += lost
        before_ns = self._acked_ns
        self._acked_ns = self._host.clock.now_ns
        self._measure(self._acked_ns - in_flight.popleft())
        if lost and number >= self._recover:
            self._back_off()
            self._window = self._threshold
        elif is_limited and self._window < self._threshold:
            self._window += 1
        elif is_limited and number >= self._recover:
            self._grow((self._acked_ns - before_ns) / SECOND)
        self._arm()
        self.push()

    def _back_off(self) -> None:
        self._recover = self._next
        self._peak = self._window
        self._age_s = 0
        self._reno = self._threshold = max(self._window * _BETA, 2)

    def _grow(self, gap_s: float) -> None:
        """Grows the window in congestion avoidance, by RFC 9438."""
        self._age_s += gap_s
        plateau_s = (self._peak * (1 - _BETA) / _C) ** (1 / 3)
        cubic = self._peak + _C * (self._age_s + self._smooth_ns / SECOND - plateau_s) ** 3
        self._reno += _RENO_STEP / self._window
        self._window += min(max(max(cubic, self._reno) / self._window - 1, 0), 0.5)

    def _measure(self, rtt_ns: int) -> None:
        """Updates the retransmission timeout, by RFC 6298."""
        self._has_timed_out = False
        if not self._smooth_ns:
            self._smooth_ns = rtt_ns
            self._spread_ns = rtt_ns // 2
        self._spread_ns += (abs(self._smooth_ns - rtt_ns) - self._spread_ns) // 4
        self._smooth_ns += (rtt_ns - self._smooth_ns) // 8
        self._rto_ns = self._smooth_ns + max(4 * self._spread_ns, _LEAST_MARGIN_NS)

    def _arm(self) -> None:
        clock = self._host.clock
        self._due_ns = clock.now_ns + self._rto_ns
        if not clock.now_ns < self._timer_ns <= self._due_ns:
            self._timer_ns = self._due_ns
            clock.at(self._due_ns, self._on_timer)

    def _on_timer(self) -> None:
        clock = self._host.clock
        if clock.now_ns != self._timer_ns or not self._in_flight:
            return
        if clock.now_ns < self._due_ns:
            self._timer_ns = self._due_ns
            clock.at(self._due_ns, self._on_timer)
            return
        if not self._has_timed_out:
            self._back_off()
        self._window = 1
        self._recover = self._next
        self._has_timed_out = True
        self._rto_ns = min(2 * self._rto_ns, _LONGEST_RTO_NS)
        self.unsent += len(self._in_flight)
        self._in_flight.clear()
        self.push()


class Relay:
    """The front end, which writes an upload to a flow no faster than its sender's share."""

    paces = True

    def __init__(self, host: Host, flow: TcpFlow) -> None:
        self._host = host
        self._flow = flow
        flow.unsent = 0

    def read(self) -> None:
        host = self._host
        row = host.mbox.policer.table.rows[host.row]
        now_ns = host.clock.now_ns
        if self._flow.unsent >= _UNSENT_PACKETS:
            host.clock.at(now_ns + 5 * MS, self.read)
        elif row.flags & PACED and self.paces:
            activity = host.mbox.policer.table.activity[host.row]
            count, wait_ns = upload_pacing.reserve(row, activity, _READ_BYTES, now_ns)
            host.clock.at(now_ns + max(wait_ns, 0), self._write, count)
        else:
            self._write(_READ_BYTES)

    def _write(self, count: int) -> None:
        self._flow.unsent += count / PAYLOAD_BYTES
        self._flow.push()
        self._host.clock.at(self._host.clock.now_ns, self.read)
