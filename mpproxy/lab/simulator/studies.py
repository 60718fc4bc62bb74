"""The simulations that the report runs. Each study gives its rows' labels and scenarios."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from mpproxy.core.base.units import SECOND
from mpproxy.core.link.parameters import Parameters
from mpproxy.lab.simulator.scenario import Scenario, at_scale

Rows = Iterator[tuple[dict[str, object], Scenario]]

PROFILES = "default", "paper"
ATTACKS = "flat", "shrew", "reactive"
_POLICIES = "natural", "per_sender"
_ADAPTIVE_ATTACKS = "sampled", "ticked", "turncoat", "careful"
_VARIANTS = {
    "defaults": Parameters(),
    "period 2s": Parameters(period_ns=2 * SECOND),
    "period 8s": Parameters(period_ns=8 * SECOND),
    "loss_threshold 0.03": Parameters(loss_threshold=0.03),
    "loss_threshold 0.1": Parameters(loss_threshold=0.1),
    "history_weight 0.5": Parameters(history_weight=0.5),
    "history_weight 0.9": Parameters(history_weight=0.9),
}


def scale(nodes: int) -> Rows:
    for millions in (1, 10):
        yield {"millions": millions}, at_scale(millions * 1e6, nodes)


def attacks(nodes: int) -> Rows:
    for millions, policy, attack, profile in product((1, 10), _POLICIES, ATTACKS, PROFILES):
        scenario = at_scale(millions * 1e6, nodes, policy=policy, attack=attack, profile=profile)
        yield (
            {"millions": millions, "policy": policy, "attack": attack, "profile": profile},
            scenario,
        )


def mboxes(nodes: int) -> Rows:
    for count, way in product((1, 5, 20), ("coordinated", "apart", "paper")):
        scenario = at_scale(1e6, nodes, mboxes=count, measure_s=40, coordinate=way == "coordinated")
        yield (
            {"mboxes": count, "way": way},
            replace(scenario, profile="paper" if way == "paper" else "default"),
        )


def correlation(nodes: int) -> Rows:
    for profile, policy, links in product(PROFILES, _POLICIES, (1, 2)):
        scenario = at_scale(1e6, nodes, profile=profile, policy=policy, mboxes=2, links=links)
        link = "shared" if links == 1 else "separate"
        yield (
            {"profile": profile, "policy": policy, "link": link},
            replace(scenario, rate_bit=scenario.rate_bit / links),
        )


def parameters(nodes: int) -> Rows:
    """Uses a third of the nodes to save time, since there are 84 rows."""
    for profile, policy, attack, name in product(PROFILES, _POLICIES, ATTACKS, _VARIANTS):
        scenario = at_scale(1e6, nodes // 3, profile=profile, policy=policy, attack=attack)
        labels: dict[str, object] = {
            "profile": profile,
            "policy": policy,
            "attack": attack,
            "variant": name,
        }
        yield labels, replace(scenario, parameters=_VARIANTS[name], measure_s=32)


def adaptive(nodes: int) -> Rows:
    for attack, profile in product(_ADAPTIVE_ATTACKS, PROFILES):
        for size, scenario in (("9", Scenario()), ("1 million", at_scale(1e6, nodes))):
            labels: dict[str, object] = {"attack": attack, "attackers": size, "profile": profile}
            yield labels, replace(scenario, attack=attack, profile=profile)


def departures(nodes: int) -> Rows:
    """Runs each departure from the paper on and off, in the scenario that needs it."""
    trials = {
        "token bucket": Scenario(),
        "probing": Scenario(),
        "leftovers": Scenario(light_senders=30),
        "delay stops best effort": Scenario(buffer_ms=200),
        "newcomer's share": Scenario("flat"),
        "samples by lot": Scenario("sampled", policy="natural"),
        "lively SLR": Scenario(clients=40, attackers=0, settle_s=30, outage_s=15, measure_s=4),
        "bytes": Scenario("flat", client_packet_bytes=300),
        "front end's pacing": Scenario("shrew", is_terminated=True, settle_s=30),
        "lossy senders' terms": Scenario("ticked", is_terminated=True),
        "a crowd's budget": at_scale(1e6, nodes, attack="flat"),
        "a crowd's best effort": at_scale(1e6, nodes, attack="shrew"),
        "a crowd's one packet": at_scale(1e6, nodes, attack="shrew"),
    }
    for name, scenario in trials.items():
        yield {"departure": name, "state": "on"}, scenario
        yield {"departure": name, "state": "off"}, replace(scenario, without=name)
