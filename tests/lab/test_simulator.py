"""The product's policer in the simulator, at small sizes."""

import json
import signal
from dataclasses import replace

import pytest

from mpproxy.cli.lab import evaluation
from mpproxy.lab.report import parts
from mpproxy.lab.simulator.departures import DEPARTURES
from mpproxy.lab.simulator.scenario import Scenario, at_scale
from mpproxy.lab.simulator.studies import departures
from mpproxy.lab.simulator.world import simulate
from tests.support.files import mpproxy

SMALL = Scenario(rate_bit=4e6, attackers=4, flows=10, settle_s=8, measure_s=6)


def test_one_seed_gives_one_result():
    brief = replace(SMALL, settle_s=4, measure_s=1)
    first, again, other = (simulate(replace(brief, seed=seed)) for seed in (1, 1, 2))
    assert first == again
    assert first["good_share"] != other["good_share"]


def test_tcp_fills_a_link_and_many_flows_win_it_unless_they_are_policed():
    undefended, defended = simulate(replace(SMALL, profile="none")), simulate(SMALL)
    assert undefended["link_use"] == pytest.approx(1, abs=0.02)
    assert undefended["good_share"] < 0.4 and defended["good_share"] > 0.85


@pytest.mark.parametrize("attack", ["sampled", "ticked", "turncoat", "careful"])
def test_knowing_the_algorithm_wins_no_more_than_a_share(attack):
    figures = simulate(replace(SMALL, attack=attack))
    assert figures["attacker_share"] < 1.05 and figures["good_share"] > 0.95


def test_unused_shares_are_given_out_again_in_the_sub_packet_regime():
    scenario = at_scale(1e6, 110, attack="flat", measure_s=20)
    with_it, without = simulate(scenario), simulate(replace(scenario, without="a crowd's budget"))
    assert with_it["link_use"] > max(0.95, without["link_use"] + 0.03)
    assert with_it["good_share"] > 0.9  # The flood would fill an unpoliced link too.


def test_a_botnet_that_pulses_leaves_its_pauses_to_the_clients():
    figures = simulate(at_scale(1e6, 110, attack="shrew", settle_s=12, measure_s=8))
    assert figures["good_share"] > 0.4 and figures["link_use"] > 0.8
    assert figures["clients_jain"] > 0.85  # Unpoliced, some clients would get far more than others.


def test_a_long_wait_in_our_own_queue_is_not_taken_for_a_smaller_link():
    figures = simulate(at_scale(1e7, 220, attack="shrew", settle_s=50, measure_s=10))
    assert figures["link_use"] > 0.8
    assert figures["slr"] < 0.2  # An unpoliced link would be full too, and losing packets.


def test_every_departure_has_a_trial():
    assert {scenario.without for _, scenario in departures(110)} == {"", *DEPARTURES}


@pytest.mark.parametrize("departure", DEPARTURES)
def test_every_departure_can_be_switched_off(departure):
    # The switches patch private names in `core`, so a rename there can break them.
    figures = simulate(replace(SMALL, settle_s=1, measure_s=3, without=departure))
    assert figures["link_use"] > 0


@pytest.mark.parametrize("links", [1, 2])
def test_mboxes_divide_a_link_as_one_only_if_they_share_it(links):
    scenario = at_scale(1e6, 110, mboxes=2, links=links, coordinate=True, settle_s=20, measure_s=8)
    figures = simulate(scenario)
    assert figures["grouped"] == (links == 1)
    assert figures["jain"] > 0.97  # Mboxes that share a link and do not coordinate reach 0.92.


def test_the_report_keeps_its_parts_and_draws_them(tmp_path, monkeypatch):
    def study(nodes):
        for way in ("coordinated", "apart", "paper"):
            yield {"mboxes": nodes, "way": way}, replace(SMALL, settle_s=1, measure_s=1)

    monkeypatch.setitem(parts.PARTS, "mboxes", parts._study("Brief", "jain", study))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    evaluation.report(tmp_path, ["mboxes"], 7)
    jain = json.loads((tmp_path / "mboxes.json").read_text())["rows"][1]["figures"]["jain"]
    assert f"| 7 | apart | {jain:.2f} |" in (tmp_path / "README.md").read_text()
    assert (tmp_path / "mboxes.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "scale.json").write_text("{}")
    with pytest.raises(SystemExit, match="not a part of a report"):
        evaluation.report(tmp_path, ["scale"], 7)


def test_every_experiment_is_listed_by_its_name():
    assert {"fleet", "scale", "flat"} <= json.loads(mpproxy("lab", "list", "--json").stdout).keys()
