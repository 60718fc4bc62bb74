import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.base.verdicts import Refusal
from mpproxy.core.link.capability import DISTINCT, Capability
from mpproxy.core.tunnel.pmtu import KEEPALIVE_GAP_NS
from mpproxy.core.wire import ip
from tests.support.tunnel import START, Ends, payload_of


@pytest.mark.parametrize(("version", "overhead"), [(4, 68), (6, 88)])
def test_the_chm_delivers_exactly_the_packet_that_entered(version, overhead):
    ends = Ends(version=version)
    inner = ip.udp_packet(ends.flow, bytes(100))
    stamped = ends.send(1, START)
    assert len(stamped) == len(inner) + overhead
    assert ends.chm.receive(stamped, START) == inner


def test_a_change_to_any_byte_of_a_capability_is_refused_and_changes_nothing():
    ends = Ends()
    stamped = ends.send(1, START)
    for at in range(28, 68):
        altered = stamped[:at] + bytes([stamped[at] ^ 1]) + stamped[at + 1 :]
        assert ends.chm.receive(altered, START) is None
    assert ends.chm.refused == {Refusal.MALFORMED: 1, Refusal.FORGED: 39}
    assert ends.feedback(START) == []


def test_every_truncation_is_refused():
    ends = Ends()
    payload = payload_of(ends.send(1, START))
    for size in range(len(payload)):
        assert ends.chm.receive(ip.udp_packet(ends.outer, payload[:size]), START) is None
    assert ends.chm.refused.total() == len(payload)
    assert ends.feedback(START) == []


@given(st.binary())
def test_the_mboxs_address_and_ports_alone_open_nothing(payload):
    ends = Ends()
    inner = ip.udp_packet(ends.flow, b"let me in")
    assert (
        ends.chm.receive(
            ip.udp_packet(ends.outer, (b"\x11" + payload).ljust(40)[:40] + inner), START
        )
        is None
    )
    assert ends.chm.receive(payload, START) is None
    assert ends.chm.refused.total() == 2


def test_a_captured_capability_serves_no_other_flow():
    ends = Ends()
    capability = payload_of(ends.send(1, START))[:40]
    other = ip.udp_packet(ends.flow._replace(source_port=40001), bytes(100))
    assert ends.chm.receive(ip.udp_packet(ends.outer, capability + other), START) is None
    assert ends.chm.refused == {Refusal.FORGED: 1}


@pytest.mark.parametrize("late", [11 * SECOND, -11 * SECOND])
def test_a_capability_from_another_time_is_stale(late):
    ends = Ends()
    assert ends.chm.receive(ends.send(1, START), START + late) is None
    assert ends.chm.refused == {Refusal.STALE: 1}
    assert ends.feedback(START + late) == []


def test_an_unlisted_source_gets_neither_delivery_nor_feedback():
    ends = Ends()
    moved = ip.udp_packet(
        ends.outer._replace(source=bytes([1, 2, 3, 4])), payload_of(ends.send(1, START))
    )
    assert ends.chm.receive(moved, START) is None
    assert ends.chm.refused == {Refusal.UNKNOWN_MBOX: 1}
    assert ends.feedback(START) == []


@pytest.mark.parametrize(
    "change", [{"destination_port": 22}, {"destination": bytes([10, 0, 0, 1])}]
)
def test_the_tunnel_leads_only_to_protected_services(change):
    ends = Ends()
    assert ends.chm.receive(ends.send(1, START, flow=ends.flow._replace(**change)), START) is None
    assert ends.chm.refused == {Refusal.UNPROTECTED: 1}


def test_distinct_capabilities_come_back_in_batches_and_common_ones_do_not():
    ends = Ends("paper", max_samples=31)
    packets = [ends.send(1, START + n * 1000) for n in range(50)]
    kinds = [Capability.decode(payload_of(packet)).flags & DISTINCT for packet in packets]
    assert kinds == [DISTINCT] * 31 + [0] * 19
    assert all(ends.chm.receive(packet, START) for packet in packets)
    batches = [len(ends.read(payload).capabilities) for payload in ends.feedback(START)]
    assert batches == [1, 15, 15]  # The first is a probe, which does not wait.


def test_repeated_feedback_counts_once():
    ends = Ends("paper")
    packets = [ends.send(1, START + n) for n in range(10)]
    for packet in packets[:5]:
        ends.chm.receive(packet, START + MS)
    for payload in ends.feedback(START + MS) * 3:
        ends.mbox.receive(payload, START + MS)
    assert ends.mbox.counts[Refusal.REPEATED] == 10
    ends.mbox.tick(START + 5 * SECOND)
    assert ends.row(1).llr == pytest.approx(0.2 * 0.5)


def test_altered_and_truncated_feedback_is_counted_and_changes_no_row():
    ends = Ends("paper")
    ends.chm.receive(ends.send(1, START), START)
    (payload,) = ends.feedback(START)
    before, counted = ends.table.array.tobytes(), ends.mbox.counts.total()
    for at in range(len(payload)):
        ends.mbox.receive(payload[:at], START)
        ends.mbox.receive(payload[:at] + bytes([payload[at] ^ 1]) + payload[at + 1 :], START)
    assert ends.mbox.counts.total() == counted + 2 * len(payload)
    assert ends.table.array.tobytes() == before
    assert ends.mbox.path.is_silent(START + 4 * SECOND)
    ends.mbox.receive(payload, START)
    assert ends.row(1).returned[0] == 1


def test_feedback_from_an_earlier_period_is_stale():
    ends = Ends("paper")
    old = [ends.send(1, START + n) for n in range(3)]
    later = START + 6 * SECOND
    ends.mbox.tick(later)
    for n in range(3):
        ends.send(1, later + n)
    ends.deliver(old, later)
    assert ends.mbox.counts[Refusal.STALE] == 3
    assert ends.row(1).returned[0] == 0


def test_both_ends_learn_of_a_wrong_key():
    ends = Ends(chm_secret=bytes(32))
    hello = ends.mbox.keepalives(START)[0]
    assert [ends.chm.notice_wrong_key(hello, START) for _ in range(3)] == [True] * 3
    (notice,) = ends.feedback(START)
    assert len(notice) <= len(payload_of(hello))
    ends.mbox.receive(notice, START)
    assert ends.mbox.counts == {Refusal.WRONG_KEY: 1}


def test_other_datagrams_from_an_mbox_are_not_taken_for_hellos():
    ends = Ends()
    assert not ends.chm.notice_wrong_key(ip.udp_packet(ends.outer, bytes(40)), START)


def test_hellos_find_the_path_mtu_and_notice_when_it_is_mended():
    ends, now = Ends(), START
    for path_mtu, found in ((1500, 1500), (1410, 1400), (0, 1400), (1500, 1500)):
        for _ in range(20):
            now += KEEPALIVE_GAP_NS
            ends.deliver(
                [hello for hello in ends.mbox.keepalives(now) if len(hello) <= path_mtu], now
            )
        assert ends.mbox.path.mtu == found
        assert ends.mbox.path.is_silent(now) == (path_mtu == 0)


def test_a_replayed_distinct_capability_is_neither_delivered_nor_answered():
    ends = Ends()
    probe = ends.send(1, START)
    assert ends.chm.receive(probe, START)
    assert len(ends.feedback(START)) == 1
    assert (ends.chm.receive(probe, START), ends.feedback(START)) == (None, [])
