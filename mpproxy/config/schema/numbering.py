"""Numbers the things that have a place in shared memory, so that a reload moves none of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from mpproxy.config.schema.routes import Destination
from mpproxy.config.schema.site import Site

SPARE = 32  # Shared memory has room for this many more sites and routes, which reloads may add.
_SPARE_ORIGINS = 16 * SPARE


@dataclass(frozen=True)
class Numbering:
    """Each mapping is from a name to its number.

    A pool is the origins whose capacity is measured as one. A scope is one site's senders at one
    pool, and has rows of its own in the sender table. The scope of a site's own origins is named by
    the site's host, and its number is the site's number.
    """

    scopes: dict[str, int]
    pools: dict[str, int]
    origins: dict[str, int]
    room: int  # For scopes, and as much for pools. It is fixed when the daemon starts.
    origin_room: int

    @classmethod
    def of(cls, sites: list[Site], old: "Numbering | None" = None) -> "Numbering":
        """Raises ValueError if there is not room for all that has been added since `old`."""
        scopes = dict.fromkeys(site.host for site in sites)
        pools: dict[str, None] = {}
        origins: dict[str, None] = {}
        for site in sites:
            for route, destination in enumerate(site.destinations):
                scopes[scope_name(site, destination)] = pools[pool_name(site, destination)] = None
                for origin in map(str, site.upstreams_of(destination)):
                    origins[origin] = origins[health_name(site, route, origin)] = None
        old = old or cls({}, {}, {}, len(scopes) + SPARE, len(origins) + _SPARE_ORIGINS)
        return cls(
            _assign(scopes, old.scopes, old.room, "sites and routes"),
            _assign(pools, old.pools, old.room, "pools of origins"),
            _assign(origins, old.origins, old.origin_room, "origins"),
            old.room,
            old.origin_room,
        )

    def pool_of(self, site: Site, destination: Destination) -> int:
        """`destination` is the site itself, or one of its routes."""
        return self.pools[pool_name(site, destination)]

    def scope_of(self, site: Site, destination: Destination) -> int:
        return self.scopes[scope_name(site, destination)]

    def scopes_of(self, site: Site) -> dict[str, int]:
        names = (scope_name(site, destination) for destination in site.destinations)
        return {name: self.scopes[name] for name in names}


def pool_name(site: Site, destination: Destination) -> str:
    """Routes and sites share a pool if they load the same origins, under the same bounds."""
    words = [str(origin) for origin in destination.busy_origins]
    if destination is site:
        words += map(str, site.victim_ends[:1])
    bounds = (f"{name}={bound}" for name, bound in destination.concurrency if bound)
    return " ".join((*words, *bounds))


def scope_name(site: Site, destination: Destination) -> str:
    pool = pool_name(site, destination)
    return site.host if pool == pool_name(site, site) else f"{site.host} {pool}"


def health_name(site: Site, route: int, origin: object) -> str:
    """Each route judges an origin for itself, since one server may be failing only one of them."""
    return f"{site.host} {route} {origin}"


def _assign(names: Iterable[str], old: Mapping[str, int], room: int, what: str) -> dict[str, int]:
    """A name that stays keeps its number. A new name gets the one that has been free longest."""
    names = list(names)
    if len(names) > room:
        raise ValueError(f"there is no room for so many more {what}; restart for more")
    taken = {old[name] for name in names if name in old}
    retired = set(old.values()) - taken
    last = max(old.values(), default=0)
    free = iter(sorted(set(range(room)) - taken, key=lambda n: (n in retired, n < last, n)))
    return {name: old[name] if name in old else next(free) for name in names}
