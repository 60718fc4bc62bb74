"""Chooses the mboxes whose paths to a sender overlap least. Every mbox makes the same choice."""

import hashlib
from collections.abc import Mapping
from functools import lru_cache, reduce
from itertools import combinations
from math import comb
from operator import and_

from mpproxy.routing.paths import Hops

_MOST_TRIED = 2000  # Up to this many sets are all tried. That covers 3 of 23 mboxes, or 4 of 16.

_Choice = tuple[int, ...]


def choose(paths: Mapping[str, Hops], count: int, sender: bytes) -> list[str]:
    """Returns the names of the `count` mboxes whose paths to the sender overlap least.

    Mboxes with a known path are preferred. Ties are broken by a hash of the sender and each mbox's
    name, as in rendezvous hashing, so losing one mbox changes only the choices that included it.
    """
    lots = {
        name: int.from_bytes(hashlib.sha256(sender + name.encode()).digest()[:8]) for name in paths
    }
    known = sorted(name for name in paths if paths[name])
    if len(known) <= count:
        return sorted(sorted(paths, key=lambda name: (not paths[name], lots[name]))[:count])
    drawn = [lots[name] for name in known]
    best = _least_overlapping(_as_bits([paths[name] for name in known]), count)
    return [known[n] for n in min(best, key=lambda choice: sum(drawn[n] for n in choice))]


def _as_bits(paths: list[Hops]) -> tuple[int, ...]:
    """Returns each path as a bit set of hops, so that many senders share one cached result."""
    bits: dict[object, int] = {}
    return tuple(sum(bits.setdefault(hop, 1 << len(bits)) for hop in path) for path in paths)


@lru_cache(256)
def _least_overlapping(paths: tuple[int, ...], count: int) -> list[_Choice]:
    """Returns the best sets of `count` paths. The search is greedy if there are too many to try."""
    shared = [[(one & other).bit_count() for other in paths] for one in paths]

    def overlap(choice: _Choice) -> tuple[int, int]:
        """Counts the hops on all the paths, then those on each pair.

        The first count matters most: an attacker at such a hop could forge the proof alone.
        """
        on_all = reduce(and_, (paths[n] for n in choice)).bit_count()
        return on_all, sum(shared[one][other] for one, other in combinations(choice, 2))

    def grown(choice: _Choice) -> _Choice:
        while len(choice) < count:
            choice = min(((*choice, n) for n in everyone if n not in choice), key=overlap)
        return tuple(sorted(choice))

    everyone = range(len(paths))
    if comb(len(paths), count) <= _MOST_TRIED:
        scores = {choice: overlap(choice) for choice in combinations(everyone, count)}
    else:
        scores = {choice: overlap(choice) for choice in (grown((n,)) for n in everyone)}
    least = min(scores.values())
    return [choice for choice, score in scores.items() if score == least]
