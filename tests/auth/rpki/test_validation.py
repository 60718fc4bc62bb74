from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpproxy.auth.refusals import CheckFailed, reading
from mpproxy.auth.rpki.checklists import peek
from mpproxy.auth.rpki.delegations import AddressBlocks, AsIdentifiers, decode, encode
from mpproxy.auth.rpki.locators import Locator
from mpproxy.auth.rpki.resources import Resources, merged
from mpproxy.pki.rpki_cache import RpkiCache
from tests.support.rpki import FILE, Hierarchy, held


def spans(bits):
    ends = st.integers(0, 2**bits - 1)
    return st.lists(st.tuples(ends, ends).map(sorted).map(tuple), max_size=4).map(merged)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return Hierarchy(tmp_path_factory.mktemp("rpki")).publish()


@pytest.mark.parametrize(
    ("text", "der"),
    [
        ("192.0.2.0/24", "030400c00002"),
        ("2001:db8::/48", "03070020010db80000"),
        ("0.0.0.0/0", "030100"),
        ("10.64.0.0/10", "0303060a40"),
        ("192.168.0.0-192.168.2.255", "300b030303c0a8030400c0a802"),
    ],
)
def test_addresses_are_encoded_as_rfc_3779_has_them(text, der):
    _, blocks = encode(held(text))
    assert blocks.dump().hex().endswith(der)
    assert decode(None, AddressBlocks.load(blocks.dump())).spell_addresses() == [text]


@given(st.builds(Resources, *(st.none() | spans(bits) for bits in (32, 32, 128))))
def test_resources_come_back_as_they_went(resources):
    asns, blocks = encode(resources)
    loaded = asns and AsIdentifiers.load(asns.dump()), blocks and AddressBlocks.load(blocks.dump())
    assert decode(*loaded) == resources


@given(spans(6), spans(6))
def test_one_set_is_within_another_if_each_number_is(inner, outer):
    def numbers(spans):
        return {number for first, last in spans for number in range(first, last + 1)}

    assert (not Resources(inner).outside(Resources(outer))) == (numbers(inner) <= numbers(outer))


@pytest.mark.parametrize(
    "items", ["0302000b0302000a", "0302000a0302000b", "0302000a0303000a01", "30080302010a0302000a"]
)
def test_unsorted_unmerged_or_needless_ranges_are_refused(items):
    size = len(items) // 2
    der = bytes.fromhex(f"30{size + 8:02x}30{size + 6:02x}0402000130{size:02x}{items}")
    with pytest.raises(CheckFailed, match="not sorted"), reading("it"):
        decode(None, AddressBlocks.load(der))


@settings(max_examples=400)
@given(st.data())
def test_a_damaged_checklist_is_refused_or_means_the_same(sound, data):
    der = bytearray(sound.path.read_bytes())
    at = data.draw(st.integers(0, 4095)) % len(der)
    der[at : at + data.draw(st.integers(0, 2))] = data.draw(st.binary(max_size=2))
    with suppress(CheckFailed):
        peek(bytes(der))
    with suppress(CheckFailed):
        checklist = sound.validate(bytes(der))
        assert (checklist.resources, checklist.lists(FILE)) == (sound.claimed, True)


def test_deep_nesting_is_refused_before_it_is_parsed(sound):
    der = b""
    for _ in range(3000):
        der = b"\x30\x82" + len(der).to_bytes(2) + der
    with pytest.raises(CheckFailed, match=r"^nesting"):
        sound.validate(der)


def test_a_ca_inherits_each_kind_of_resource_apart(tmp_path):
    h = Hierarchy(tmp_path)
    h.ca.resources = Resources(h.ca.resources.asns, None, None)
    assert h.publish().validate().resources == h.claimed


def test_a_chain_that_is_a_loop_ends(tmp_path):
    h = Hierarchy(tmp_path)
    h.region.issuer = "ca"
    with pytest.raises(CheckFailed, match="loop"):
        h.publish().validate()


@pytest.mark.parametrize(
    "uri", ["rsync://a/../../x", "rsync:///etc/passwd", "rsync://a/.rrdp/x", "file://a/b"]
)
def test_a_uri_stays_in_the_cache(tmp_path, uri):
    assert RpkiCache(tmp_path).path(uri) is None


def test_a_tal_may_have_comments_and_crlf(sound):
    text = sound.tal.read_text()
    assert Locator.parse("# Ours.\r\n" + text.replace("\n", "\r\n")) == Locator.parse(text)
    with pytest.raises(ValueError, match="a TAL has"):
        Locator.parse(text[:-40])
