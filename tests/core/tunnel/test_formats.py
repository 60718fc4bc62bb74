import struct
from functools import partial

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import assume, given
from hypothesis import strategies as st

from mpproxy.core.base.keys import CbcMac, TunnelKeys, derive
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.link.capability import Capability, Sealer, parse_inner
from mpproxy.core.link.meter import Reading
from mpproxy.core.tunnel.feedback import Feedback, VerifiedSource
from mpproxy.core.wire import ip
from tests.support.packets import word_sum


def unsigned(bits):
    return st.integers(0, 2**bits - 1)


def exactly(size):
    return st.binary(min_size=size, max_size=size)


capabilities = st.builds(Capability, *map(unsigned, (8, 8, 8, 32, 64, 32, 16, 16)))
readings = st.builds(Reading, *map(unsigned, (32, 64, 64)))
flows = st.sampled_from((4, 16)).flatmap(
    lambda size: st.builds(
        ip.Flow, exactly(size), exactly(size), st.just(ip.UDP), unsigned(16), unsigned(16)
    )
)
packets = st.builds(ip.udp_packet, flows, st.binary(), unsigned(8))
SEALER = Sealer(TunnelKeys(bytes(32)))


@st.composite
def feedbacks(draw):
    message = Feedback(draw(unsigned(8)), draw(unsigned(32)))
    returned = tuple(draw(st.lists(capabilities, max_size=12)))
    sources = st.sampled_from([b"\xc6\x13\0\1", b"\x20\1" + bytes(14)])
    verified_sources = tuple(
        draw(st.lists(st.builds(VerifiedSource, capabilities, sources), max_size=3))
    )
    if returned or verified_sources:
        message = message._replace(
            reading=draw(readings), capabilities=returned, verified_sources=verified_sources
        )
    if inner := draw(st.none() | packets):
        message = message._replace(inner=inner, flow=ip.parse_flow(inner))
    return message


@st.composite
def damaged(draw, originals):
    data = bytearray(draw(originals))
    data[draw(st.integers(0, len(data) - 1))] ^= draw(st.integers(1, 255))
    return bytes(data[: draw(st.sampled_from([len(data), draw(st.integers(0, len(data)))]))])


@given(exactly(16), st.integers(1, 3).flatmap(lambda blocks: exactly(16 * blocks)))
def test_the_mac_is_the_last_block_of_aes_cbc(key, message):
    encryptor = Cipher(algorithms.AES(key), modes.CBC(bytes(16))).encryptor()
    assert CbcMac(key, len(message) // 16)(message) == encryptor.update(message)[-16:]


def test_a_mac_key_refuses_any_other_length():
    with pytest.raises(ValueError, match="32 bytes"):
        CbcMac(bytes(16), blocks=2)(bytes(16))


def test_each_purpose_has_its_own_key():
    assert derive(bytes(32), "capability") != derive(bytes(32), "feedback")


def test_the_layout_of_a_capability_is_fixed():
    capability = Capability(flags=1, key_id=2, serial=3, mbox=4, time_us=5, row=6, period=7, byte=8)
    assert capability.encode().hex() == "110102030000000400000000000000050000000600070008"


@given(capabilities)
def test_a_capability_survives_encoding(capability):
    assert Capability.decode(capability.encode()) == capability


@given(feedbacks())
def test_feedback_survives_encoding(message):
    data = message.encode(SEALER)
    assert Feedback.decode(data, SEALER) == message
    with pytest.raises(Malformed, match="wrong tag"):
        Feedback.decode(data, Sealer(TunnelKeys(b"another key")))


@given(damaged(feedbacks().map(lambda m: m._replace(inner=b"", flow=None).encode(SEALER))))
def test_damaged_feedback_is_not_genuine(data):
    with pytest.raises(Malformed):
        Feedback.decode(data, SEALER)


@given(flows, flows)
def test_the_head_of_a_reply_serves_no_other_flow(flow, other):
    assume(flow != other)
    head = Feedback(1, 2, flow=flow).encode(SEALER)
    assert Feedback.decode(head + ip.udp_packet(flow, b"any"), SEALER).flow == flow
    with pytest.raises(Malformed, match="wrong tag"):
        Feedback.decode(head + ip.udp_packet(other, b"any"), SEALER)


@given(flows, st.binary(), unsigned(8))
def test_a_udp_packet_reads_back_and_its_checksum_holds(flow, payload, traffic_class):
    packet = ip.udp_packet(flow, payload, traffic_class)
    assert ip.parse_flow(packet) == flow
    assert ip.udp_payload(packet, flow) == payload
    assert ip.traffic_class(packet) == traffic_class
    pseudo_header = (
        packet[8:40] + struct.pack("!II", len(packet) - 40, ip.UDP) if flow.version == 6 else b""
    )
    assert word_sum(pseudo_header + packet[40:] if pseudo_header else packet[:20]) == 0xFFFF


@given(flows, st.binary())
def test_the_inner_packet_follows_the_capability(flow, payload):
    packet = ip.udp_packet(flow, payload)
    assert parse_inner(bytes(40) + packet) == (packet, flow)


@pytest.mark.parametrize(
    ("parser", "valid"),
    [
        (ip.parse_flow, packets),
        (Capability.decode, capabilities.map(Capability.encode)),
        (partial(Feedback.decode, sealer=SEALER), feedbacks().map(lambda m: m.encode(SEALER))),
        (parse_inner, packets.map(lambda packet: bytes(40) + packet)),
    ],
)
@given(data=st.data())
def test_a_parser_gives_a_value_or_raises_malformed(parser, valid, data):
    """Valid input parses. Any other input may parse too, but raises nothing except `Malformed`."""
    parser(data.draw(valid))
    try:
        assert parser(data.draw(st.binary() | damaged(valid))) is not None
    except Malformed as error:
        assert str(error)


# RFC 6040, figure 4. Rows are the inner field and columns the outer: Not-ECT, ECT(1), ECT(0), CE.
@pytest.mark.parametrize("size", [4, 16])
@pytest.mark.parametrize(
    ("inner", "results"),
    [(0, [0, 0, 0, None]), (1, [1, 1, 1, 3]), (2, [2, 1, 2, 3]), (3, [3, 3, 3, 3])],
)
def test_ecn_leaves_the_tunnel_as_rfc_6040_says(size, inner, results):
    def packet(ecn):
        return ip.udp_packet(ip.Flow(b"a" * size, b"b" * size, ip.UDP, 1, 2), b"data", 0xB8 | ecn)

    for outer, result in enumerate(results):
        assert ip.inherit_ecn(packet(outer), packet(inner)) == (
            None if result is None else packet(result)
        )
