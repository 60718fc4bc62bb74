"""A modelled origin: a pool of workers, or CPUs that all requests share."""

import heapq
import itertools
import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from mpproxy.lab.request_model.events import Events

#: What happens to a request that finds every worker busy. With `shared`, the workers are CPUs, and
#: all requests slow down together. With `shed`, the request fails at once.
Queueing = Literal["in_order", "random", "newest_first", "shared", "shed"]

#: What a request does once its work is done. A `poll` waits for the next broadcast, and a `stream`
#: stays open. Neither needs a worker for that. An `unread` download keeps its worker until cut.
#: A `static` file is served with no worker at all.
Kind = Literal["plain", "static", "poll", "stream", "unread"]

POLL_S = 5.0  # The time between broadcasts.
_TRIP_S = 0.0005


@dataclass(frozen=True)
class OriginShape:
    workers: int | None = 8  # None is an origin with no limit.
    queueing: Queueing = "in_order"
    pause: tuple[float, float] | None = None  # When all work stops, and for how long.
    #: When the capacity changes, the workers from then on, and their speed.
    change: tuple[float, int | None, float] | None = None
    backlog_s: float = 0  # Work that the origin has queued before the mbox starts.
    #: When it dies, for how long every request then fails, and how long each failure takes.
    outage: tuple[float, float, float] | None = None

    def capacity(self, at_s: float) -> float:
        """Returns the seconds of work that it can do in a second, when it is not paused."""
        if self.change and at_s >= self.change[0]:
            return (self.change[1] or math.inf) * self.change[2]
        return self.workers or math.inf


@dataclass(slots=True, eq=False)
class Job:
    """One request at the origin."""

    cost_s: float
    kind: Kind
    fails: bool
    on_answer: Callable[[bool], None] = lambda _: None  # Its argument is False for a failure.
    is_holding_a_worker: bool = False


class ModelOrigin:
    """Keeps a virtual time, which passes at the rate at which each running job gets work done."""

    def __init__(self, shape: OriginShape, events: Events, seed: int) -> None:
        self._events = events
        self._random = random.Random(seed)
        self._queueing = shape.queueing
        self._workers = shape.workers or math.inf
        self._speed = 1.0
        self._is_paused = False
        self._up_at = self._failure_s = 0.0
        self._queue: deque[Job] = deque()
        self._running: list[tuple[float, int, Job]] = []  # By the virtual time of their end.
        self._order = itertools.count()
        self._pinned = 0
        self._virtual_s = self._rate = 0.0
        self._advanced_at = events.now
        self._timer = 0  # Only the latest timer counts.
        if shape.pause:
            events.after(shape.pause[0], self._set_paused, True)
            events.after(sum(shape.pause), self._set_paused, False)
        if shape.change:
            events.after(shape.change[0], self._resize, *shape.change[1:])
        if shape.outage:
            events.after(shape.outage[0], self._die, *shape.outage[1:])
        for _ in range(shape.workers or 0 if shape.backlog_s else 0):
            self.submit(Job(shape.backlog_s, "plain", False))

    def submit(self, job: Job) -> None:
        if self._events.now < self._up_at:
            self._events.after(self._failure_s, job.on_answer, False)
        elif job.kind == "static":
            self._events.after(job.cost_s + _TRIP_S, job.on_answer, True)
        elif self._queueing == "shed" and len(self._running) + self._pinned >= self._workers:
            self._events.after(_TRIP_S, job.on_answer, False)
        else:
            self._queue.append(job)
            self._step()

    def cut(self, job: Job) -> None:
        """The job's connection is closed, which frees a worker that was blocked on writing."""
        if job.is_holding_a_worker:
            job.is_holding_a_worker = False
            self._pinned -= 1
            self._step()

    def _set_paused(self, is_paused: bool) -> None:
        self._is_paused = is_paused
        self._step()

    def _die(self, down_s: float, failure_s: float) -> None:
        self._up_at = self._events.now + down_s
        self._failure_s = failure_s
        for job in [*(job for _, _, job in self._running), *self._queue]:
            self.submit(job)
        self._running.clear()
        self._queue.clear()
        self._step()

    def _resize(self, workers: int | None, speed: float) -> None:
        self._workers = workers or math.inf
        self._speed = speed
        self._step()

    def _on_timer(self, timer: int) -> None:
        if timer == self._timer:
            self._step()

    def _step(self) -> None:
        """Ends the jobs that are done, starts those that can start, and sets the next timer."""
        now = self._events.now
        running = self._running
        self._virtual_s += (now - self._advanced_at) * self._rate
        self._advanced_at = now
        while running and running[0][0] <= self._virtual_s + 1e-9:
            self._finish(heapq.heappop(running)[2])
        room = math.inf if self._queueing == "shared" else self._workers - self._pinned
        while self._queue and len(running) < room:
            job = self._take()
            heapq.heappush(running, (self._virtual_s + job.cost_s, next(self._order), job))
        self._rate = 0 if self._is_paused else self._speed
        if self._queueing == "shared" and running:
            self._rate *= min(self._workers / len(running), 1)
        self._timer += 1
        if running and self._rate:
            left_s = (running[0][0] - self._virtual_s) / self._rate
            self._events.after(left_s, self._on_timer, self._timer)

    def _take(self) -> Job:
        if self._queueing == "random":
            self._queue.rotate(self._random.randrange(len(self._queue)))
        return self._queue.pop() if self._queueing == "newest_first" else self._queue.popleft()

    def _finish(self, job: Job) -> None:
        wait_s = -self._events.now % POLL_S if job.kind == "poll" else 0
        if job.kind == "unread":
            job.is_holding_a_worker = True
            self._pinned += 1
        self._events.after(wait_s + _TRIP_S, job.on_answer, not job.fails)
