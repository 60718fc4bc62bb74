"""With many pools, the controller works only on those that are in use."""

import time
from collections import Counter

import pytest

from mpproxy.core.requests.admission import Admission
from mpproxy.core.requests.admission_state import FIRST_LIMIT, TICK_S
from mpproxy.core.requests.controller import RequestController
from mpproxy.core.requests.usage import QueuedRequest, SenderUsage
from mpproxy.core.senders.identity import PrefixLengths, SenderProfile
from mpproxy.core.senders.row_allocator import RowAllocator
from mpproxy.daemon import controller_process
from mpproxy.daemon.controller_process import ControllerState, PoolControllers
from mpproxy.daemon.shared_state import SharedState
from tests.support.files import read_config

POOLS = 100


class Pools:
    """The real controllers and one worker's queues, with a clock that the test moves."""

    def __init__(self, folder, monkeypatch, count):
        sites = (f'  - {{host: s{n}.test, origin: "http://o{n}"}}\n' for n in range(count))
        head = "listen: 127.0.0.1:1\nsecret_file: mbox.key\nworkers: 1\nsites:\n"
        config = read_config(folder, head + "".join(sites))
        self.state = state = SharedState(config)
        own = {name: getattr(state, name) for name in ControllerState.__dataclass_fields__}
        self.controllers = PoolControllers(ControllerState(**own), config)
        self.now = time.monotonic()
        self._queues = [Admission(each, 0, print, lambda: 0.5) for each in state.origins]
        self.estimates, self.looks = Counter(), Counter()
        estimate, falls_asleep = (
            RequestController.estimate,
            controller_process._ControlledPool.falls_asleep,
        )

        def count_estimate(controller, now, **options):
            self.estimates[controller] += 1
            estimate(controller, now, **options)

        def count_look(pool, now):
            self.looks[pool.name] += 1
            return falls_asleep(pool, now)

        monkeypatch.setattr(RequestController, "estimate", count_estimate)
        monkeypatch.setattr(controller_process._ControlledPool, "falls_asleep", count_look)

    def controller(self, pool):
        return self.controllers._pools[pool]._controller

    def begin(self, pool):
        sender = SenderProfile(PrefixLengths().sender_at(bytes(4)))
        index = RowAllocator(self.state.table).assign(pool, sender, 0)
        request = QueuedRequest(SenderUsage(sender, self.state.table, index), pool + 1)
        request.size_units, request.on_decided = 1, lambda _: None
        if not self._queues[pool].arrive(request, self.now):
            self._queues[pool].wait(request, self.now)
        return request

    def serve(self, pool):
        self._queues[pool].end(self.begin(pool), self.now + 0.01)

    def run(self, seconds, each_tick=lambda: None):
        for _ in range(round(seconds / TICK_S)):
            each_tick()
            self.now += TICK_S
            for queue in self._queues:
                if not queue.is_idle:
                    queue.tick(self.now, 0)
            self.controllers.tick(self.now)


@pytest.fixture
def pools(tmp_path, monkeypatch):
    return Pools(tmp_path, monkeypatch, POOLS)


def wake_all(pools):
    for pool in range(POOLS):
        pools.serve(pool)
    pools.run(1)
    pools.estimates.clear()


def test_an_idle_pool_is_not_even_looked_at(pools):
    pools.run(1, lambda: pools.serve(7))
    assert list(pools.estimates.items()) == [(pools.controller(7), 40)]
    assert len(pools.looks) == 1
    pools.run(21)
    pools.looks.clear()
    pools.run(1)
    assert not pools.looks


def test_requests_that_are_spread_thinly_cost_less_than_one_tick_each(pools):
    wake_all(pools)
    turns = iter(range(10_000))
    pools.run(5, lambda: pools.serve(next(turns) % POOLS))
    assert pools.estimates.total() < next(turns) / 2


def test_a_flood_of_one_among_many_is_followed_from_its_first_tick(pools):
    wake_all(pools)
    pools.run(4)
    pools.estimates.clear()
    for _ in range(2 * FIRST_LIMIT):
        pools.begin(50)
    pools.run(1)
    assert pools.estimates[pools.controller(50)] == 40


def test_a_light_pool_whose_origin_hangs_is_found_stalled(pools):
    for _ in range(10):
        pools.serve(50)
        pools.run(0.2)
    wake_all(pools)
    pools.begin(50)
    pools.run(1.5)
    assert not pools.state.origins[50].limits.stalled
    pools.run(1.5)
    assert pools.state.origins[50].limits.stalled


def test_a_pool_that_takes_turns_learns_what_it_would_alone(tmp_path, monkeypatch):
    def learned(count):
        pools = Pools(tmp_path, monkeypatch, count)
        for _ in range(40):
            for pool in range(count):
                pools.serve(pool)
            pools.run(1)
        monkeypatch.undo()
        estimator, shared = pools.controller(0).estimator, pools.state.origins[0]
        assert estimator.detector.late == 0
        return estimator.surge.most_queued, shared.limits.limit, shared.prices_s(1)[0]

    assert learned(30) == pytest.approx(learned(1), rel=0.15)
