"""A hang, told apart from a long poll and from a slow origin."""

from mpproxy.admin.conditions.silence import Silence


def asked(at):
    silence = Silence()
    silence.observe(at, 0, 0)
    return silence


def test_a_silence_calls_for_a_probe_and_is_a_hang_if_that_is_not_answered():
    silence = asked(100)
    silence.observe(102, 0, 0)  # More requests do not begin it anew.
    assert [silence.needs_probe(now) for now in (101.9, 102)] == [False, True]
    assert [silence.hung_s(now) for now in (103.4, 104)] == [0, 4]


def test_any_answer_ends_it():
    silence = asked(100)
    silence.observe(105, 104, 0)
    assert (silence.hung_s(108), silence.hung_s(109)) == (0, 4)


def test_a_long_poll_is_no_hang_but_the_next_request_may_find_one():
    silence = asked(100)
    silence.note_probe(0.01, 102)
    silence.observe(100, 0, 0)
    assert (silence.hung_s(150), silence.needs_probe(150), silence.is_waiting(150)) == (0, 0, 1)
    silence.observe(150, 0, 0)
    assert silence.hung_s(154) == 4


def test_a_slow_origin_gets_more_time_until_it_is_quick_again():
    silence = asked(100)
    silence.note_probe(8, 110)
    silence.observe(500, 508, 508)
    silence.observe(600, 508, 508)
    assert (silence.needs_probe(609), silence.hung_s(609), silence.hung_s(630)) == (False, 0, 30)
    silence.observe(700, 640, 508)
    assert silence.hung_s(704) == 4
