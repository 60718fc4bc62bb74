"""Modelled clients. Each draws from its own generator, so it asks the same whatever the answers."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Literal, NamedTuple, Protocol

from mpproxy.core.senders.identity import Sender, SenderKind, SenderProfile
from mpproxy.lab.request_model.events import Events
from mpproxy.lab.request_model.origin import Job, Kind

Result = Literal["served", "failed", "refused", "cut"]


class OnResult(Protocol):
    def __call__(self, result: Result, retry_s: float = 0, /) -> None:
        """A refusal says when to come back."""


_RETRY_S = 0.05  # How soon a client that waits for its answers asks again.


class Ask(NamedTuple):
    """One request."""

    target: bytes
    cost_s: float
    kind: Kind = "plain"
    fails: bool = False  # The origin answers it with 503, however idle it is.


class ModelSender(NamedTuple):
    """Who makes a request, and to which of the sites that share the origin."""

    profile: SenderProfile
    site: int
    has_token: bool | None


class Proxy(Protocol):
    def send(
        self,
        sender: ModelSender,
        target: bytes,
        job: Job,
        leaves_at: float,
        on_result: OnResult,
    ) -> None:
        """Relays a request. A stream that was served may get a second result, if it is cut."""


@dataclass(slots=True)
class ModelPage:
    """The record of a document and its assets."""

    at_s: float
    left: int  # The requests that have no result yet.
    client: int
    seconds: float = math.inf  # Until the last result.
    work_s: float = 0  # What the origin did for it.
    is_whole: bool = True  # Every request was served, apart from those that always fail.


@dataclass
class ModelCrowd:
    """Clients that behave alike. Each asks for a document, and then for its assets together."""

    count: int
    #: Each client's pages a second, at random times. With 0, each asks again once it is answered.
    rate: float
    page: Callable[[random.Random], list[Ask]]
    start_s: float = 0
    end_s: float = math.inf
    addresses: float | None = None  # By default, one each. Infinity is a new one for every page.
    patience_s: float = math.inf
    connections: int | None = None  # The most assets that a client asks for at once.
    is_steady: bool = False  # The gaps between pages vary by only a fifth.
    #: Each client reads a page before it asks for the next, and comes back when it is told to.
    is_patient: bool = False
    pages: float = math.inf  # A patient client leaves once it has had this many.
    ramp_s: float = 0  # The clients come one after the other over this time.
    is_member: bool = False
    has_token: bool | None = None  # As in `Standing`.
    site: int = 0
    network: int | None = None  # Crowds with one number have the same addresses.
    profile: dict[str, int] = field(default_factory=dict)  # Fields of `SenderProfile`.


class CrowdRun:
    """One crowd in one run, and what it got."""

    def __init__(
        self, crowd: ModelCrowd, number: int, seed: int, events: Events, proxy: Proxy, end_s: float
    ) -> None:
        self.pages: list[ModelPage] = []
        self.refused = self.cut = 0
        self._work: list[tuple[float, float]] = []  # When each timely answer came, and its cost.
        self._had: Counter[int] = Counter()  # Each client's whole pages.
        self._crowd = crowd
        self._network = number if crowd.network is None else crowd.network
        self._events = events
        self._proxy = proxy
        self._end_s = min(end_s, crowd.end_s)
        for client in range(crowd.count):
            draws = random.Random(f"{seed} {number} {client}")
            # An even spread would add to the load of random visits, until each had made its first.
            gap = draws.expovariate(1) if crowd.rate and not crowd.is_steady else draws.random()
            after_s = crowd.ramp_s * client / crowd.count or gap / (crowd.rate or 1)
            events.after(crowd.start_s + after_s, self._visit, client, draws)

    def since(self, start_s: float) -> list[ModelPage]:
        return [page for page in self.pages if page.at_s >= start_s]

    def served(self, start_s: float) -> float:
        """Returns the part of the pages from `start_s` on that came whole and in time."""
        pages = self.since(start_s)
        patience_s = self._crowd.patience_s
        return sum(page.is_whole and page.seconds < patience_s for page in pages) / len(pages)

    def p95_s(self, start_s: float = 0) -> float:
        ordered = sorted(page.seconds for page in self.since(start_s))
        return ordered[math.ceil(0.95 * len(ordered)) - 1]

    def work_s(self, start_s: float, end_s: float) -> float:
        """Returns the origin's work for the answers that came in time, within a span."""
        return sum(cost_s for at_s, cost_s in self._work if start_s <= at_s < end_s)

    def _visit(self, client: int, draws: random.Random) -> None:
        crowd = self._crowd
        if self._events.elapsed_s >= self._end_s or self._had[client] >= crowd.pages:
            return
        if crowd.rate:
            gap = draws.uniform(0.8, 1.2) if crowd.is_steady else draws.expovariate(1)
            if not crowd.is_patient:
                self._events.after(gap / crowd.rate, self._visit, client, draws)
        document, *assets = crowd.page(draws)
        page = ModelPage(self._events.elapsed_s, 1 + len(assets), client)
        self.pages.append(page)
        unsent = iter(assets)
        sender = ModelSender(self._sender(client), crowd.site, crowd.has_token)
        leaves_at = self._events.now + crowd.patience_s

        def send(ask: Ask) -> None:
            job = Job(ask.cost_s, ask.kind, ask.fails)
            self._proxy.send(sender, ask.target, job, leaves_at, partial(on_result, ask))

        def on_result(ask: Ask, result: Result, retry_s: float = 0) -> None:
            self._count(page, ask, result)
            if crowd.is_patient and (not page.left or (ask is document and result != "served")):
                self._events.after(retry_s or gap / crowd.rate, self._visit, client, draws)
            if ask is not document or result == "served":
                for asset in islice(unsent, crowd.connections if ask is document else 1):
                    send(asset)
            stays_open = result == "served" and ask.kind in ("stream", "unread")
            if not (crowd.rate or stays_open):
                self._events.after(draws.random() * _RETRY_S, self._visit, client, draws)

        send(document)

    def _count(self, page: ModelPage, ask: Ask, result: Result) -> None:
        now_s = self._events.elapsed_s
        self.refused += result == "refused"
        self.cut += result == "cut"
        page.is_whole &= result == "served" or (result == "failed" and ask.fails)
        page.left -= 1
        page.work_s += ask.cost_s * (result == "served")
        if not page.left:
            page.seconds = now_s - page.at_s
            self._had[page.client] += page.is_whole
        if (
            result in ("served", "failed")
            and now_s - page.at_s < self._crowd.patience_s + 4 * ask.cost_s
        ):
            self._work.append((now_s, ask.cost_s if result == "served" or ask.fails else 0))

    def _sender(self, client: int) -> SenderProfile:
        addresses = self._crowd.addresses or self._crowd.count
        address = len(self.pages) if addresses == math.inf else client % int(addresses)
        kind = SenderKind.MEMBER if self._crowd.is_member else SenderKind.IPV4
        key = (self._network << 32 | address).to_bytes(16)
        return SenderProfile(Sender(kind, key), **self._crowd.profile)
