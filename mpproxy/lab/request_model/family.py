"""The seeded generator of cases: an origin, its visitors, and perhaps a flood."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpproxy.lab.request_model.clients import Ask, ModelCrowd
from mpproxy.lab.request_model.origin import OriginShape, Queueing

CALM_S = 60.0  # The length of a case with no attack.
FLOODS = ("loud", "quiet", "costly", "same_shape", "random_query", "export", "unread")

_WORKERS = (1, 2, 4, 8, 8, 16, 32, 64, 128, 256)
_QUEUEING: tuple[Queueing, ...] = ("in_order", "in_order", "random", "newest_first", "shared")
_MOST_RATE = 500  # The most requests a second that an origin can serve. It keeps a sweep short.
_NO_LIMIT = 64  # An origin with no limit gets the traffic of one with this many workers.
_PAGE_S = 0.25  # A page's assets are at most this many seconds of the whole origin's work.
_ATTACK_AT_S = 12.0
_MEASURE_S = 20.0

Draw = Callable[[random.Random], float]

#: Service times with a mean of about 1.
SERVICE_TIMES: dict[str, Draw] = {
    "constant": lambda _: 1,
    "lognormal": lambda draws: draws.lognormvariate(-0.32, 0.8),
    "heavy_tailed": lambda draws: min(draws.paretovariate(1.5), 100) / 2.8,
    "two_humped": lambda draws: 7.3 if draws.random() < 0.1 else 0.3,
    "wide": lambda draws: draws.choice((0.002, 0.02, 0.2, 1, 3.8)),
}


@dataclass
class Case:
    """The first crowd is the visitors whose pages are judged."""

    origin: OriginShape
    crowds: list[ModelCrowd]
    seconds: float
    measure_from_s: float = 0
    about: dict[str, Any] = field(default_factory=dict)  # What was drawn, for reports.


class _Site:
    """What is drawn for every case: the origin, its pages and its background traffic."""

    def __init__(self, draws: random.Random, workers: int | None, queueing: Queueing) -> None:
        self.draws = draws
        self.workers = workers
        self.queueing = queueing
        self.size = workers or _NO_LIMIT
        self.mean_s = max(draws.choice((0.005, 0.02, 0.05, 0.1)), self.size / _MOST_RATE)
        self.times = draws.choice(list(SERVICE_TIMES))
        self.assets = min(draws.choice((0, 0, 8, 30, 80)), int(_PAGE_S * self.size / self.mean_s))
        self.errors = draws.choice((0, 0, 0, 0.02, 0.1))
        self.polls = draws.choice((0, 0, 0, 40, 400))
        self.streams = draws.choice((0, 0, 100))
        self.page_s = self.mean_s * (1 + self.assets)

    def cost_s(self, draws: random.Random) -> float:
        return self.mean_s * SERVICE_TIMES[self.times](draws)

    def page(self, draws: random.Random) -> list[Ask]:
        targets = [b"/item/%d" % draws.randrange(1000, 9999)]
        targets += [b"/static/%d.js" % number for number in range(self.assets)]
        asks = [Ask(target, self.cost_s(draws)) for target in targets]
        for place in range(bool(self.assets), len(asks)):
            if draws.random() < 2 * self.errors:  # One endpoint fails half of its requests.
                asks[place] = Ask(b"/flaky", asks[place].cost_s, fails=draws.random() < 0.5)
        return asks

    def background(self) -> list[ModelCrowd]:
        """Returns the long polls, each from its own address, and one office's event streams."""
        poll = [Ask(b"/poll", 0.0001, "poll")]
        stream = [Ask(b"/events", 0.0001, "stream")]
        return [
            ModelCrowd(self.polls, 0, lambda _: poll),
            ModelCrowd(self.streams, 0, lambda _: stream, addresses=1),
        ]

    def about(self, **more: Any) -> dict[str, Any]:
        names = "workers", "queueing", "times", "mean_s", "assets", "errors", "polls", "streams"
        return {name: getattr(self, name) for name in names} | more

    def upsets(self, start_s: float, end_s: float) -> OriginShape:
        """Returns the origin, perhaps with a pause or a change of capacity between two times."""
        draws = self.draws
        at_s = round(draws.uniform(start_s, end_s), 1)
        pause = None
        change: tuple[float, int | None, float] | None = None
        if (upset := draws.choice(("none", "none", "pause", "workers", "speed"))) == "pause":
            pause = at_s, draws.choice((0.5, 1, 3))
        elif upset == "workers" and self.workers:
            change = at_s, max(int(self.workers * draws.choice((0.5, 2))), 1), 1.0
        elif upset == "speed":
            change = at_s, self.workers, draws.choice((0.5, 2))
        return OriginShape(self.workers, self.queueing, pause, change)


def calm_case(seed: int) -> Case:
    """Returns a case with no attack, at up to 80% of the origin's least capacity."""
    draws = random.Random(seed)
    site = _Site(draws, draws.choice((*_WORKERS, None, None)), draws.choice(_QUEUEING))
    origin = site.upsets(10, CALM_S - 15)
    load = draws.choice((0.1, 0.3, 0.6, 0.7, 0.8, 0.8))
    capacity = min(origin.capacity(0), origin.capacity(CALM_S)) if site.workers else site.size
    people = draws.choice((20, 60, 200))
    addresses = draws.choice((people, people, 5, 1))
    visitors = ModelCrowd(
        people, load * capacity / site.page_s / people, site.page, addresses=addresses
    )
    about = site.about(load=load, addresses=addresses, pause=origin.pause, change=origin.change)
    return Case(origin, [visitors, *site.background()], CALM_S, 0, about)


def attack_case(seed: int) -> Case:
    """Returns a case with a flood, from senders that each ask for more than a visitor does."""
    draws = random.Random(f"attack {seed}")
    flood = FLOODS[seed % len(FLOODS)]
    # An export would take all of a single worker for longer than a visitor waits, and a CPU that is
    # shared has no worker to pin.
    workers = draws.choice([n for n in _WORKERS if n >= 8 or flood not in ("export", "unread")])
    queueing = draws.choice([q for q in _QUEUEING if q != "shared" or flood != "unread"])
    site = _Site(draws, workers, queueing)
    origin = site.upsets(4, _ATTACK_AT_S + 4)
    capacity = min(origin.capacity(0), origin.capacity(math.inf))
    load = draws.choice((0.1, 0.2, 0.3))
    # A visitor waits 3 s, or longer at a site whose pages are sometimes that slow by themselves.
    slowest_s = site.mean_s * (100 / 2.8 if site.times == "heavy_tailed" else 10)
    patience_s = 3 + 2 * slowest_s * max(origin.capacity(0) / capacity, 1)
    visitors = ModelCrowd(60, load * capacity / site.page_s / 60, site.page, patience_s=patience_s)
    strength = draws.choice((2, 4, 8))
    bots, cost_s = _bots(flood, site, strength * max(origin.capacity(0), origin.capacity(math.inf)))
    bots.start_s = _ATTACK_AT_S
    bots.patience_s = patience_s + 2 * cost_s
    upset_s = sum(origin.pause) if origin.pause else origin.change[0] if origin.change else 0
    start_s = max(_ATTACK_AT_S, upset_s) + 5 + 5 * cost_s
    about = site.about(
        flood=flood, strength=strength, load=load, pause=origin.pause, change=origin.change
    )
    seconds = start_s + max(_MEASURE_S, 10 * cost_s)
    return Case(origin, [visitors, *site.background(), bots], seconds, start_s, about)


def _bots(flood: str, site: _Site, demand: float) -> tuple[ModelCrowd, float]:
    """Returns bots that ask for `demand` seconds of work a second, and a request's mean cost."""
    if flood == "unread":
        download = [Ask(b"/big.zip", site.mean_s, "unread")]
        return ModelCrowd(2 * site.size, 0, lambda _: download, addresses=1), site.mean_s
    if flood == "export":
        export = [Ask(b"/export", 4)]
        return ModelCrowd(10, demand / 4 / 10, lambda _: export, is_steady=True), 4
    factor = 1 if flood in ("loud", "quiet") else max(min(20, site.size / 10 / site.mean_s), 2)
    factor = min(factor, 2 / site.mean_s)

    def page(draws: random.Random) -> list[Ask]:
        if flood == "random_query":
            target = b"/search?" + bytes(draws.choices(b"abcdefghijklmnop", k=10))
        else:
            target = b"/report" if flood == "costly" else b"/item/%d" % draws.randrange(1000, 9999)
        return [Ask(target, factor * site.cost_s(draws))]

    # Each bot asks for at least a whole page's work a second. A visitor asks for less.
    count = min(
        {"loud": 10, "quiet": 200}.get(flood, 40), int(demand / max(site.page_s, site.size / 100))
    )
    cost_s = factor * site.mean_s
    return ModelCrowd(count, demand / cost_s / count, page, is_steady=True), cost_s
