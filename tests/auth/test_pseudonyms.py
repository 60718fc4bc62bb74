import base64
from unittest.mock import Mock

from hypothesis import given
from hypothesis import strategies as st

from mpproxy.auth import pseudonyms
from mpproxy.auth.pseudonyms import Pseudonym, Verifier, issue, signing_key

NOW = 1_800_000_000
KEY = signing_key(b"a" * 32)
GOLD = Pseudonym(bytes(range(16)), NOW + 60, "gold")
VALUE = issue(KEY, "site.test", GOLD)
RAW = base64.urlsafe_b64decode(VALUE + "==")


def spell(raw):
    return base64.urlsafe_b64encode(raw).rstrip(b"=").decode()


def watched_verifier():
    key = Mock(wraps=KEY.public_key())
    return Verifier("site.test", [key]), key.verify


def test_a_pseudonym_serves_one_site_under_one_key_until_it_expires():
    def verify(site="site.test", key=KEY, now=NOW):
        return Verifier(site, [key.public_key()]).verify(VALUE, now)

    assert verify() == GOLD
    assert [verify(site="b.test"), verify(key=signing_key(bytes(32))), verify(now=NOW + 60)] == [
        None
    ] * 3


def test_no_bit_can_be_changed_and_trying_costs_no_signature_check():
    verifier, check = watched_verifier()
    for bit in range(8 * len(RAW)):
        assert not verifier.verify(spell((int.from_bytes(RAW) ^ 1 << bit).to_bytes(len(RAW))), NOW)
    assert not verifier.verify(VALUE + "=", NOW)
    assert not check.called


def test_knowing_the_public_key_forges_nothing_and_costs_few_checks():
    verifier, check = watched_verifier()
    assert verifier.verify(VALUE, NOW) == GOLD
    for number in range(1000):
        signed = RAW[:1] + number.to_bytes(16) + RAW[17:-8]
        hint = pseudonyms._hint(KEY.public_key().public_bytes_raw(), "site.test", signed)
        assert not verifier.verify(spell(signed + hint), NOW)
    assert verifier.verify(VALUE, NOW) == GOLD
    assert check.call_count == 101


@given(st.text() | st.binary(max_size=130).map(lambda raw: spell(b"\1" + raw)))
def test_other_text_is_no_pseudonym(text):
    assert not watched_verifier()[0].verify(text, NOW)
