"""Finds the pools of origins whose capacity is measured, and the sites that use each."""

from dataclasses import dataclass, field

from mpproxy.config.schema.limits import Concurrency
from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.config.schema.numbering import pool_name
from mpproxy.config.schema.site import Site
from mpproxy.config.values import Origin


@dataclass
class OriginPool:
    """Origins that have one concurrency limit and one queue. See `Numbering`."""

    number: int
    concurrency: Concurrency
    sites: dict[int, Site] = field(default_factory=dict)  # By the number of each one's scope.
    origins: dict[int, list[Origin]] = field(default_factory=dict)  # The same, with any spares.


def policed_pools(config: MboxConfig) -> dict[str, OriginPool]:
    """Returns the pools by name, for the sites that police requests."""
    pools: dict[str, OriginPool] = {}
    numbering = config.numbering
    for site in config.sites:
        for destination in site.destinations if "requests" in site.police else ():
            name = pool_name(site, destination)
            pool = pools.setdefault(
                name, OriginPool(numbering.pools[name], destination.concurrency)
            )
            scope = numbering.scope_of(site, destination)
            pool.sites[scope] = site
            pool.origins.setdefault(scope, site.upstreams_of(destination))
    return pools
