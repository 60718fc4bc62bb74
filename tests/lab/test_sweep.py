"""The first seeds of the request policing's family. `lab run sweep` runs them all."""

import json
from statistics import median

import pytest

from mpproxy.lab.request_model.family import FLOODS, attack_case, calm_case
from mpproxy.lab.request_model.run import run_direct
from mpproxy.lab.request_model.sweep import judge_attack, judge_calm
from tests.support.files import mpproxy

pytestmark = pytest.mark.slow


def test_with_no_attack_seeds_are_served_as_with_no_mbox_apart_from_one_known_miss():
    """The p95 of seed 8 is just over the target. See docs/figures.md."""
    failed = [verdict for seed in range(20) if not (verdict := judge_calm(seed))["passed"]]
    assert {verdict["seed"] for verdict in failed} <= {8}, failed
    assert all(verdict["badness"] < 1.05 for verdict in failed), failed


def test_under_attack_most_seeds_meet_the_targets():
    verdicts = [judge_attack(seed) for seed in range(len(FLOODS))]
    assert median(verdict["served"] for verdict in verdicts) >= 0.99
    assert sum(verdict["passed"] for verdict in verdicts) >= 6, verdicts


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
