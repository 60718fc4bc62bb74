import struct

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given
from hypothesis import strategies as st

from mpproxy.core import ip
from mpproxy.core.capability import Capability, parse_inner
from mpproxy.core.feedback import Feedback, Reading, is_genuine
from mpproxy.core.keys import CbcMac, derive
from mpproxy.core.verdicts import Malformed


def unsigned(bits):
    return st.integers(0, 2**bits - 1)


def exactly(size):
    return st.binary(min_size=size, max_size=size)


capabilities = st.builds(Capability, *map(unsigned, (3, 8, 16, 32, 64, 32, 32)))
readings = st.builds(Reading, *map(unsigned, (32, 64, 64)))
feedbacks = st.builds(
    Feedback, unsigned(8), readings, st.lists(capabilities, max_size=15).map(tuple), st.binary()
)
flows = st.sampled_from((4, 16)).flatmap(
    lambda size: st.builds(
        ip.Flow, exactly(size), exactly(size), st.just(ip.UDP), unsigned(16), unsigned(16)
    )
)
packets = st.builds(ip.udp_packet, flows, st.binary(), unsigned(8))


@st.composite
def damaged(draw, originals):
    data = bytearray(draw(originals))
    data[draw(st.integers(0, len(data) - 1))] ^= draw(st.integers(1, 255))
    return bytes(data[: draw(st.sampled_from([len(data), draw(st.integers(0, len(data)))]))])


def word_sum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + bytes(len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total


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
    capability = Capability(flags=1, key_id=2, serial=3, mbox=4, time_us=5, row=6, period=7)
    assert capability.encode().hex() == "110200030000000400000000000000050000000600000007"


@given(capabilities)
def test_a_capability_survives_encoding(capability):
    assert Capability.decode(capability.encode()) == capability


@given(feedbacks)
def test_feedback_survives_encoding(message):
    data = message.encode(b"key")
    assert Feedback.decode(data) == message
    assert is_genuine(b"key", data)
    assert not is_genuine(b"another key", data)


@given(damaged(feedbacks.map(lambda message: message.encode(b"key"))))
def test_damaged_feedback_is_not_genuine(data):
    assert not is_genuine(b"key", data)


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


@pytest.mark.parametrize(
    ("parser", "valid"),
    [
        (ip.parse_flow, packets),
        (Capability.decode, capabilities.map(Capability.encode)),
        (Feedback.decode, feedbacks.map(lambda message: message.encode(b"key"))),
        (parse_inner, packets.map(lambda packet: bytes(40) + packet)),
    ],
)
@given(data=st.data())
def test_a_parser_gives_a_value_or_raises_malformed(parser, valid, data):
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
