import time
from dataclasses import dataclass, field

import pytest

from mpproxy.config.schema.limits import Limits
from mpproxy.net.connection_limiter import ConnectionCounters, ConnectionLimiter, ConnectionUse
from tests.support.tunnel import sender

MOST = 100


@dataclass(eq=False)
class Connection:
    use: ConnectionUse
    since: float = field(default_factory=time.monotonic)
    is_evicted: bool = False

    def evict(self):
        self.is_evicted = True


def workers(count, **limits):
    counters, limits = ConnectionCounters(count), Limits(connections_per_sender=MOST, **limits)
    return [ConnectionLimiter(limits, counters, number, lambda: None) for number in range(count)]


def connect(limiter, count, use=ConnectionUse.UNUSED, *, are_proved=False, source=1):
    """Returns the connections that were let in."""
    admitted = []
    for connection in (Connection(use) for _ in range(count)):
        if not limiter.acquire(connection, sender(source), is_proxy=False):
            admitted.append(connection)
            if are_proved:
                limiter.mark_proved(connection)
    return admitted


def evicted(connections):
    return [number for number, each in enumerate(connections) if each.is_evicted]


@pytest.mark.parametrize("use", ConnectionUse)
def test_the_oldest_unproved_connection_goes_whatever_it_does(use):
    (limiter,) = workers(1)
    owners = connect(limiter, 2, ConnectionUse.IDLE, are_proved=True)
    others = connect(limiter, MOST + 1, use)
    assert (len(others), evicted(owners), evicted(others)) == (MOST + 1, [], [0, 1, 2])


def test_a_nats_new_connections_replace_idle_ones_and_not_each_other():
    (limiter,) = workers(1)
    idle = connect(limiter, MOST, ConnectionUse.IDLE, are_proved=True)
    assert (evicted(connect(limiter, 6)), len(evicted(idle))) == ([], 6)


def test_unproved_connections_at_one_worker_leave_room_at_another_but_not_without_end():
    first, second = workers(2)
    connect(first, MOST)
    browser = connect(second, 6)
    assert (len(browser), evicted(browser)) == (6, [])
    more = browser + connect(second, 5 * MOST)
    assert len(more) - len(evicted(more)) < 10
    assert len(connect(second, 5 * MOST, ConnectionUse.BUSY, are_proved=True)) == MOST


def test_a_full_mbox_takes_a_senders_unproved_connection_before_its_stream():
    (limiter,) = workers(1, connections=20)
    stream = connect(limiter, 1, ConnectionUse.STREAMING, are_proved=True)
    silent = connect(limiter, 19)
    assert connect(limiter, 1, source=2)
    assert (evicted(stream), evicted(silent)) == ([], [0])
