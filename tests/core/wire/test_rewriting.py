import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.wire import icmp, ip, tcp
from tests.support.packets import datagram, mss, segment, too_big

ports = st.integers(0, 65535)


@st.composite
def ends(draw, protocol):
    """A flow, and a third address."""
    size = draw(st.sampled_from((4, 16)))
    one, other, third = (draw(st.binary(min_size=size, max_size=size)) for _ in range(3))
    return ip.Flow(one, other, protocol, draw(ports), draw(ports)), third


@pytest.mark.parametrize("field", ["source", "destination"])
@given(st.sampled_from((ip.TCP, ip.UDP)).flatmap(ends), st.binary(max_size=40))
def test_a_readdressed_packet_is_the_one_that_would_have_been_built(field, ends, data):
    def build(flow):
        return (
            segment(flow, tcp.ACK, data=data) if flow.protocol == ip.TCP else datagram(flow, data)
        )

    flow, address = ends
    moved = icmp.readdressed(build(flow), address, is_source=field == "source")
    assert moved == build(flow._replace(**{field: address}))


def test_a_datagram_with_no_checksum_is_given_none():
    flow = ip.Flow(b"aaaa", b"bbbb", ip.UDP, 1, 2)
    moved = ip.readdressed(ip.udp_packet(flow, b"data"), b"cccc", is_source=False)
    assert moved == ip.udp_packet(flow._replace(destination=b"cccc"), b"data")


@given(ends(ip.TCP), st.sampled_from([b"", b"\1", b"\1\1", b"\3\3\7", b"\4\2\1"]), ports)
def test_a_syn_asks_for_no_more_than_fits_wherever_its_option_is(ends, before, size):
    flow, _ = ends
    syn = segment(flow, tcp.SYN, options=before + mss(size))
    fits = min(size, 1360 if flow.version == 4 else 1340)
    assert tcp.clamped(syn, tcp.parse(syn), 1400) == segment(
        flow, tcp.SYN, options=before + mss(fits)
    )


@given(ends(ip.TCP), st.binary(max_size=40), st.integers(0, 60))
def test_any_options_can_be_clamped(ends, options, cut):
    syn = segment(ends[0], tcp.SYN, options=options)[: -cut or None]
    if len(syn) > 20 and (parsed := tcp.parse(syn)):
        assert len(tcp.clamped(syn, parsed, 1400)) == len(syn)


@given(ends(ip.TCP), st.sampled_from([8, 20, 500]))
def test_an_error_follows_the_flow_that_it_quotes(ends, quoted):
    def error(flow):
        reply = segment(flow.reverse(), tcp.ACK, data=bytes(900))
        router = b"r" * len(flow.source)
        return too_big(
            router, flow.destination, reply[: ip.HEADER_BYTES[flow.version] + quoted], 1300
        )

    flow, origin = ends
    assert icmp.flow_of(error(flow)) == flow
    moved = icmp.readdressed(error(flow), origin, is_source=False)
    assert moved == error(flow._replace(destination=origin))


@given(ends(ip.UDP), st.data())
def test_a_damaged_error_is_refused(ends, data):
    flow, router = ends
    packet = bytearray(too_big(router, flow.source, datagram(flow, b"data"), 1300))
    packet[data.draw(st.integers(ip.HEADER_BYTES[flow.version], len(packet) - 1))] ^= 0x10
    with pytest.raises(Malformed):
        icmp.flow_of(bytes(packet))


@given(ends(ip.UDP), st.binary(max_size=60), st.integers(0, 50))
def test_any_quote_gives_a_flow_or_is_refused(ends, noise, at):
    """A bad quote raises nothing except `Malformed`, and never gives another host's flow."""

    def flow_of(quote):
        return icmp.flow_of(too_big(router, flow.source, quote, 1300))

    flow, router = ends
    intact = datagram(flow, b"data")
    assert flow_of(intact) == flow.reverse()
    # Noise alone almost never parses. A real packet with one byte changed often does.
    for quote in (noise, intact[:at] + noise[:1] + intact[at + 1 :]):
        try:
            assert flow_of(quote).destination == flow.source
        except Malformed as error:
            assert str(error)


def test_an_error_cannot_be_aimed_at_another_host_than_it_quotes():
    flow = ip.Flow(b"aaaa", b"bbbb", ip.UDP, 1, 2)
    with pytest.raises(Malformed, match="somebody else"):
        icmp.flow_of(too_big(b"rrrr", b"cccc", datagram(flow), 1300))


def test_notices_are_few_and_smaller_than_their_cause():
    flow, notices = ip.Flow(b"aaaa", b"bbbb", ip.UDP, 1, 2), icmp.TooBig()
    packet = datagram(flow, bytes(1450))
    sent = [n for now in range(1000) if (n := notices.notice(packet, 1432, 10**9 + now))]
    assert sent == [too_big(b"bbbb", b"aaaa", packet[:548], 1432)] * 50
