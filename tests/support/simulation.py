"""The product's request policing before a modelled origin, on explicit time."""

import heapq
import itertools
import random
from dataclasses import dataclass, field
from functools import partial

from mpproxy.core.requests.admission import TICK_S, Admission
from mpproxy.core.requests.admission_state import ANSWERED, FAILED, AdmissionState
from mpproxy.core.requests.controller import RequestController
from mpproxy.core.requests.usage import QueuedRequest, SenderUsage
from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.core.senders.row_allocator import RowAllocator
from mpproxy.core.senders.table import SenderTable
from mpproxy.core.shares.allocator import Allocator

START = 1000.0


@dataclass
class Crowd:
    count: int
    rate: float  # Each sender's requests a second.
    cost: object  # Seconds, or a function of a random generator and the time.
    request_class: object = 1  # Or a function of the cost.
    start: float = 0
    profile: dict = field(default_factory=dict)
    fresh_addresses: bool = False
    results: list = field(default_factory=list)  # Start, cost, and the time taken or None.

    def since(self, start, end=1e9):
        return [result for result in self.results if start <= result[0] < end]

    def served(self, start, within_s=2):
        results = self.since(start)
        return sum(took is not None and took <= within_s for *_, took in results) / len(results)

    def delay(self, start, quantile=0.95):
        """On top of the page's own time."""
        delays = sorted(99 if took is None else took - cost for _, cost, took in self.since(start))
        return delays[int(quantile * len(delays))]

    def use(self, start, end):
        return sum(cost for _, cost, took in self.since(start, end) if took) / (end - start)


class Simulation:
    """`kind` is what the origin does past its workers: "queue", "barge", "fail" or "share" CPUs."""

    def __init__(self, workers, crowds, seconds, kind="queue", backlog_s=0, allocator=None):
        self.random, self.now = random.Random(1), START
        self._events, self._numbers = [], itertools.count(1)
        self._kind, self._workers, self._jobs = kind, workers, []
        self._free = [START + backlog_s] * workers
        self._table, state = SenderTable(100_000, 1, b"salt"), AdmissionState(2)
        self._owner, self._accounts = RowAllocator(self._table), {}
        self.governor = RequestController(0, self._table, state, allocator or Allocator(), START)
        self._queues = [Admission(state, n, self._wake, self.random.random) for n in (0, 1)]
        self.limits = []
        for queue in self._queues:
            self._every(TICK_S, lambda queue=queue: queue.tick(self.now, 0))
        self._every(TICK_S, lambda: self.governor.estimate(self.now))
        self._every(0.1, self._divide)
        if kind == "share":
            self._every(0.002, self._share_cpus)
        for crowd in crowds:
            for _ in range(crowd.count):
                ask = partial(self._ask, crowd, next(self._numbers), START + seconds)
                self._at(START + crowd.start + self.random.random() / crowd.rate, ask)
        while self.now < START + seconds + 11:
            self.now, _, action = heapq.heappop(self._events)
            action()

    def _at(self, time, action):
        heapq.heappush(self._events, (time, next(self._numbers), action))

    def _every(self, gap_s, action):
        def repeat():
            action()
            self._at(self.now + gap_s, repeat)

        self._at(START + self.random.random() * gap_s, repeat)

    def _divide(self):
        self.governor.divide(self.now)
        estimator = self.governor.estimator
        self.limits.append((estimator.limit, estimator.heavy_limit, estimator.overloaded))

    def _wake(self, worker):
        self._at(self.now + 0.0002, lambda: self._queues[worker].dispatch(self.now))

    def _ask(self, crowd, number, end):
        if (again := self.now + self.random.uniform(0.8, 1.2) / crowd.rate) < end:
            self._at(again, partial(self._ask, crowd, number, end))
        number = next(self._numbers) if crowd.fresh_addresses else number
        queue, now = self.random.choice(self._queues), self.now
        if (queue, number) not in self._accounts:
            sender = SenderProfile(Sender(SenderKind.IPV4, number.to_bytes(16)), **crowd.profile)
            index = self._owner.assign(0, sender, 0)
            usage = SenderUsage(sender, self._table, index, queue.limits.typical_s or 0.01)
            self._accounts[queue, number] = usage
        cost = crowd.cost(self.random, now - START) if callable(crowd.cost) else crowd.cost
        crowd.results.append(result := [now - START, cost, None])
        request_class = (
            crowd.request_class(cost) if callable(crowd.request_class) else crowd.request_class
        )
        request = QueuedRequest(self._accounts[queue, number], request_class)
        request.size_units = 1

        def done(state):
            queue.end(request, self.now, state)
            result[2] = self.now - now if state == ANSWERED else None

        request.on_decided = lambda admitted: admitted and self._work(cost, done)
        if queue.arrive(request, now):
            self._work(cost, done)
        else:
            queue.wait(request, now)

    def _work(self, cost, done):
        trip_s = self.random.uniform(0.0003, 0.001)
        if self._kind == "share":
            self._jobs.append([cost, done])
        elif self._kind == "barge":  # One in five goes to the front of the queue.
            self._jobs.insert(len(self._jobs) * (self.random.random() > 0.2), (cost + trip_s, done))
            self._next_job()
        elif self._kind == "fail" and self._free[0] > self.now:
            self._at(self.now + trip_s, partial(done, FAILED))
        else:
            heapq.heapreplace(self._free, end := max(self._free[0], self.now) + cost)
            self._at(end + trip_s, partial(done, ANSWERED))

    def _next_job(self, finished=None):
        if finished:
            self._workers += 1
        if self._workers and self._jobs:
            self._workers -= 1
            cost, done = self._jobs.pop(0)
            self._at(self.now + cost, partial(self._next_job, done))
        if finished:
            finished(ANSWERED)

    def _share_cpus(self):
        for job in self._jobs:
            job[0] -= 0.002 * min(self._workers / len(self._jobs), 1)
            if job[0] <= 0:
                self._at(self.now, partial(job[1], ANSWERED))
        self._jobs = [job for job in self._jobs if job[0] > 0]
