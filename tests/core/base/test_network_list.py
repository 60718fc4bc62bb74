"""A packed list of networks answers as a plain search of the networks would."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network

from hypothesis import given
from hypothesis import strategies as st

from mpproxy.core.base.network_list import NetworkList

# Few distinct bits, at both ends of an address, so that networks nest, repeat and touch.
_BITS = st.tuples(st.integers(0, 7), st.integers(0, 3))
ADDRESSES = st.one_of(
    _BITS.map(lambda bits: IPv4Address(bits[0] << 29 | bits[1])),
    _BITS.map(lambda bits: IPv6Address(bits[0] << 125 | bits[1])),
)


def network_at(address, length):
    kind = IPv4Network if address.version == 4 else IPv6Network
    return kind((address, length % (address.max_prefixlen + 1)), strict=False)


@given(st.lists(st.builds(network_at, ADDRESSES, st.integers(-3, 3))), ADDRESSES)
def test_it_finds_the_networks_that_hold_an_address(networks, address):
    listed = NetworkList.from_packed(bytes(NetworkList(networks).packed))
    holding = sorted({net for net in networks if address in net}, key=lambda net: -net.prefixlen)
    assert list(listed) == networks
    assert listed.around(address) == holding
    assert (address in listed) == bool(holding)
    assert listed.longest_prefix(address) == (holding[0].prefixlen if holding else -1)


def test_long_lists_that_differ_have_different_short_texts():
    networks = [ip_network((number << 8, 24)) for number in range(1000)]
    texts = {repr(NetworkList(each)) for each in (networks[1:], networks[:-1])}
    assert [len(text) < 100 for text in texts] == [True, True]
