"""Adapts the sender table to a reload's sites and tiers, in steps of at most one site."""

from collections.abc import Iterator

from mpproxy.config.schema.mbox import MboxConfig
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.core.senders.row_allocator import RowAllocator
from mpproxy.proxy.counters import RequestCounters
from mpproxy.runtime.sender_classifier import SenderClassifier
from mpproxy.runtime.steps import Steps


def clear_new_sites(
    allocator: RowAllocator, counters: RequestCounters, old: MboxConfig, new: MboxConfig
) -> Steps[None]:
    """A new site or route may have the number of one that has gone."""
    hosts = {site.host for site in new.sites}
    for name in new.numbering.scopes.keys() - old.numbering.scopes.keys():
        allocator.clear_site(scope := new.numbering.scopes[name])
        if name in hosts:
            counters.clear(scope)
        yield


def update_tiers(
    allocator: RowAllocator, old: MboxConfig, new: MboxConfig
) -> Steps[Iterator[None]]:
    """Renumbers the rows' tiers.

    The returned iterator does the slow part, which is to look up each address again, one batch at a
    time.
    """
    classifiers = {}
    old_sites = {site.host: site for site in old.sites}
    for site in new.sites:
        if not (before := old_sites.get(site.host)):
            continue
        has_same_tiers = list(before.premium.items()) == list(site.premium.items())
        if has_same_tiers and not (new.asn_file or old.asn_file):
            continue
        tiers = {name: place for place, name in enumerate(site.premium, 1)}
        for name, scope in new.numbering.scopes_of(site).items():
            if name in old.numbering.scopes:
                classifiers[scope] = SenderClassifier(new, site)
                if list(before.premium) != list(tiers):
                    renumbered = [0, *(tiers.get(name, 0) for name in before.premium)]
                    allocator.renumber_tiers(scope, renumbered)
        yield

    def profile_of(site: int, packed: bytes) -> SenderProfile | None:
        return classifiers[site].ignoring_blocks(packed) if site in classifiers else None

    return allocator.reclassify(profile_of) if classifiers else iter(())
