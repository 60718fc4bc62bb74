"""The first seeds of the request policing's family. `lab run sweep` runs them all."""

import json

import pytest

from mpproxy.lab.request_model.family import FLOODS, attack_case, calm_case
from mpproxy.lab.request_model.run import run_direct
from mpproxy.lab.request_model.sweep import judge_attack, judge_calm
from tests.support.files import mpproxy

pytestmark = pytest.mark.long


def test_with_no_attack_seeds_are_served_as_with_no_mbox():
    assert [verdict for seed in range(20) if not (verdict := judge_calm(seed))["passed"]] == []


def test_under_attack_seeds_meet_the_targets_apart_from_two_known_misses():
    """docs/figures.md says how many seeds miss them, and why."""
    failed = [v for seed in range(len(FLOODS)) if not (v := judge_attack(seed))["passed"]]
    assert {verdict["seed"] for verdict in failed} <= {3, 5}, failed
    assert all(verdict["served"] >= 0.89 for verdict in failed), failed


def test_a_flood_does_harm_when_there_is_no_mbox():
    case = attack_case(3)
    assert run_direct(case, 3)[0].served(case.measure_from_s) < 0.5


def test_the_calm_cases_cover_every_kind_of_origin():
    cases = [calm_case(seed) for seed in range(200)]
    assert {1, 256, None} <= {case.origin.workers for case in cases}
    assert (len({c.origin.queueing for c in cases}), len({c.about["times"] for c in cases})) == (
        4,
        5,
    )
    assert max(case.about["load"] for case in cases) == 0.8


def test_the_command_compares_variants_and_refuses_one_that_it_does_not_know():
    options = "--seeds", "1", "--first", "9", "--variant", "gradient", "--variant", "no-lane"
    result = json.loads(mpproxy("lab", "run", "sweep", "--json", *options).stdout)
    assert {name: own["calm"]["seeds"] for name, own in result.items()} == {
        "gradient": 1,
        "no-lane": 1,
    }
    refused = mpproxy("lab", "run", "sweep", "--variant", "best")
    assert (refused.returncode, "gradient" in refused.stderr) == (2, True)
