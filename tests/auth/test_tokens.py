from hypothesis import given
from hypothesis import strategies as st

from mpproxy.auth.tokens import Proof, Tokens
from tests.support.tunnel import sender

NOW, HOUR = 1_800_000_000, 3600
TOKENS = Tokens([b"a" * 32])
TOKEN = TOKENS.issue("site.test", sender(1), NOW, HOUR)
ALPHABET = "abcdefghijklmnopqrstuvwxyz234567"


def test_a_token_lasts_its_lifetime_and_at_most_a_quarter_more():
    assert NOW + HOUR <= TOKENS.expiry_s(TOKEN, "site.test", sender(1)) <= NOW + HOUR * 1.25


def test_a_token_serves_one_sender_at_one_site_under_one_secret():
    assert not TOKENS.expiry_s(TOKEN, "site.test", sender(2))
    assert not TOKENS.expiry_s(TOKEN, "other.test", sender(1))
    assert not Tokens([b"b" * 32]).expiry_s(TOKEN, "site.test", sender(1))


def test_a_token_holds_for_its_own_witnesses_alone():
    token = TOKENS.issue("site.test", sender(1), NOW, HOUR, 0, Proof.REDUCED, ("a", "b"))
    sets = ("b", "a"), ("a", "c"), ("a",), ("a", "b", "c"), ("ab",), ()
    valid = [s for s in sets if TOKENS.expiry_s(token, "site.test", sender(1), Proof.REDUCED, s)]
    assert valid == [("b", "a")]


def test_requests_close_in_time_get_the_same_token():
    assert TOKENS.issue("site.test", sender(1), NOW + 60, HOUR) == TOKEN


def test_no_letter_of_a_token_can_be_changed():
    altered = {
        TOKEN[:at] + letter + TOKEN[at + 1 :] for at in range(len(TOKEN)) for letter in ALPHABET
    }
    assert [token for token in altered if TOKENS.expiry_s(token, "site.test", sender(1))] == [TOKEN]


@given(st.text() | st.text(ALPHABET, min_size=32, max_size=32))
def test_other_text_is_no_token(text):
    assert not TOKENS.expiry_s(text, "site.test", sender(1))
