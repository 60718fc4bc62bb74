from mpproxy.config.schema.limits import Limits
from mpproxy.net import connection_limiter
from mpproxy.net.allowance import Allowance
from tests.support.tunnel import sender


def test_an_owner_gets_no_more_than_its_part_until_it_gives_some_back():
    allowance = Allowance(most_each=8, most=100)
    assert [allowance.take("a", 4) for _ in range(3)] == [True, True, False]
    allowance.give_back("a", 4)
    assert allowance.take("a", 4)


def test_the_second_half_is_kept_for_small_owners():
    allowance = Allowance(most_each=16, most=64)
    assert [allowance.take(owner, 16) for owner in "abc"] == [True, True, False]
    assert [allowance.take(owner, 2) for owner in range(17)] == [True] * 16 + [False]


def test_the_owner_none_is_held_only_to_the_total():
    allowance = Allowance(most_each=1, most=10)
    assert [allowance.take(None, 5) for _ in range(3)] == [True, True, False]


def test_streams_and_connections_share_the_files(monkeypatch):
    monkeypatch.setattr(connection_limiter, "files_allow", lambda: 10)
    counters = connection_limiter.ConnectionCounters()
    limiter = connection_limiter.ConnectionLimiter(Limits(), counters, 0, lambda: None)
    assert [limiter.streams.places.take(None, 5) for _ in range(3)] == [True, True, False]
    refusals = [limiter.acquire(object(), sender(1), is_proxy=True) for _ in range(6)]
    assert refusals == [None] * 5 + ["mbox_full"]
