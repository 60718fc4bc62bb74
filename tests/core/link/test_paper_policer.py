import pytest

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.link.capability import BEST_EFFORT, Capability
from tests.support.tunnel import START, Ends, payload_of

PERIOD = 4 * SECOND + MS


def burst(ends, number, count, now):
    return [ends.send(number, now + n) for n in range(count)]


def classes(packets):
    return "".join(
        "-" if p is None else "b" if Capability.decode(payload_of(p)).flags & BEST_EFFORT else "P"
        for p in packets
    )


def test_a_newcomer_is_best_effort_and_natural_then_gives_it_what_it_delivered():
    ends = Ends("paper", {0: "natural"})
    ends.deliver(packets := burst(ends, 1, 6, START), START)
    assert classes(packets) == "bbbbbb"
    ends.mbox.tick(START + PERIOD)
    assert classes(burst(ends, 1, 8, START + PERIOD)) == "PPPPPbbb"  # N_R < W_R, strictly.


def test_per_sender_divides_all_deliveries_equally():
    ends = Ends("paper")
    ends.deliver(burst(ends, 1, 90, START) + burst(ends, 2, 10, START), START)
    ends.mbox.tick(START + PERIOD)
    assert (ends.row(1).share, ends.row(2).share) == (50, 50)


def test_llr_adds_downstream_loss_to_drops_and_keeps_a_history():
    ends = Ends("paper", {0: "natural"}, slr_batch=1000)
    ends.deliver(burst(ends, 1, 20, START)[:10], START)
    ends.mbox.tick(now := START + PERIOD)
    assert ends.row(1).llr == pytest.approx(0.2 * 0.5)

    packets = burst(ends, 1, 20, now)
    assert classes(packets) == "P" * 9 + "-" * 11  # Over the threshold: no best effort.
    ends.deliver(packets[:6], now)
    ends.mbox.tick(now + PERIOD)
    assert ends.row(1).llr == pytest.approx(0.8 * 0.1 + 0.2 * (3 + 11) / 20)


def test_a_few_lost_packets_do_not_count():
    ends = Ends("paper")
    burst(ends, 1, 4, START)
    burst(ends, 2, 5, START)
    ends.mbox.tick(START + PERIOD)
    assert (ends.row(1).llr, ends.row(2).llr) == (0, pytest.approx(0.2))


def test_waiting_does_not_wash_a_history_away():
    ends = Ends("paper")
    burst(ends, 1, 10, START)
    for periods in range(1, 20):
        ends.mbox.tick(START + periods * PERIOD)
    assert ends.row(1).llr == pytest.approx(0.2)


def test_a_period_rolls_over_when_every_packet_was_dropped():
    ends = Ends("paper")
    burst(ends, 1, 10, START)
    ends.mbox.tick(START + PERIOD)
    assert classes(burst(ends, 1, 10, START + PERIOD)) == "-" * 10
    ends.mbox.tick(START + 2 * PERIOD)
    assert ends.row(1).llr == pytest.approx(0.8 * 0.2 + 0.2)


def test_no_distinct_capability_is_issued_too_late_to_come_back():
    ends = Ends("paper")
    times = (START, START + 2999 * MS, START + 3001 * MS)
    assert [Capability.decode(payload_of(ends.send(1, now))).serial for now in times] == [1, 2, 0]


@pytest.mark.parametrize(("returned", "verdict"), [(96, "b"), (94, "-")])
def test_the_slr_of_a_full_batch_opens_or_closes_best_effort_for_everyone(returned, verdict):
    ends = Ends("paper")
    ends.deliver(burst(ends, 1, 100, START)[:returned], START)
    ends.mbox.tick(START + SECOND)
    assert ends.policer.loss_table.slr == 0
    ends.mbox.tick(now := START + SECOND + MS)
    assert ends.policer.loss_table.slr == pytest.approx(1 - returned / 100)
    assert classes([ends.send(2, now)]) == verdict
